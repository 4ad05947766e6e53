import errno
import itertools
import json
import os
import pickle
import signal
import stat
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, make_dataclass, replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.results.storage.schema import LAYOUTS, VERSION, Layout
from mmanova_ppl.results.storage.writing import check_writable, write_folder
from mmanova_ppl.support.notes import Note, routine, serious, severity_of
from mmanova_ppl.tables.table import Table

SAMPLES = sorted(Path(__file__).parent.glob("saved/*/*.nc"))
NOT_SAVED = {"known_cells", "known_contrasts"}


def simulated(responses=2):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([list("ABCDEF"), list("pqrs"), [1.0, 2.5, 4.0]])
    table = index.to_frame(index=False, name=["g", "h", "x"])
    effects = rng.normal(size=(6, responses)).repeat(12, axis=0)
    for place, values in enumerate((2 * effects + rng.normal(size=effects.shape)).T):
        table[f"y{place}"] = values
    return table


def with_gaps():
    table = simulated().query("g != 'A' or h != 'p'").copy()
    table.loc[20, "y0"] = table.loc[30, "g"] = None
    return table


def chain_correlation(size):
    return 0.5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


FITS = {
    "closed form": lambda: mm.fit(
        "y0 + y1 ~ g*h + log(x) + I(x**2) + g:log(x)", simulated(), draws=40, rng=2**70
    ),
    "fixed, standardised, no levels": lambda: mm.fit(
        "y0 + y1 ~ g + h", simulated(), fixed="h", standardize=True, levels=False, draws=40, rng=1
    ),
    "few levels": lambda: mm.fit(
        ". ~ g + h + x", simulated(5), priors={"h": mm.PseudoInverseWishart()}, draws=40, rng=1
    ),
    "known correlation": lambda: mm.fit(
        ". ~ g + h + x", simulated(4), correlation=chain_correlation(4), draws=40, rng=1
    ),
    "many responses": lambda: mm.fit(
        ". ~ g + h + x", simulated(90), correlation=chain_correlation(90), draws=4000, rng=1
    ),
    "wider": lambda: mm.fit(
        "y0 + y1 ~ ns(x, 2) + (1 + x|g)",
        simulated().assign(se=0.3),
        residual_by="h",
        weights="x",
        known_error={"y0": "se"},
        relationship={"g": mm.pedigree({"id": list("ABCDEF"), "a": [*"ppqqAA"], "b": [*"rsstCD"]})},
        draws=40,
        rng=1,
    ),
    "hierarchical": lambda: mm.fit(
        "y0 + y1 ~ g + h", simulated(), priors="hierarchical", draws=40, rng=1
    ),
    "pymc": lambda: mm.fit(
        "y0 + y1 ~ g*h + m",
        with_gaps().assign(z=lambda table: table.x**2),
        priors={"g": mm.HalfT(), "h": mm.Diagonal(), "Intercept": mm.Normal(0, 100)},
        relationship={"g": pd.DataFrame(chain_correlation(6), list("ABCDEF"), list("ABCDEF"))},
        matrix_covariates={"m": ["x", "z"]},
        draws=40,
        rng=1,
    ),
}


@cache
def fitted(kind="closed form"):
    return FITS[kind]()


@pytest.fixture
def saved(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def assert_same(ours, theirs):
    if isinstance(ours, Table):
        assert ours.options.for_new_rows() == theirs.options
    elif is_dataclass(ours):
        assert type(ours) is type(theirs)
        for name in {field.name for field in fields(ours)} - NOT_SAVED:
            assert_same(getattr(ours, name), getattr(theirs, name))
    elif isinstance(ours, Mapping):
        assert_same(tuple(ours.items()), tuple(theirs.items()))
    elif isinstance(ours, tuple):
        assert isinstance(theirs, tuple)
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(ours, np.ndarray) and ours.ndim:
        np.testing.assert_array_equal(ours, theirs, strict=True)
    else:
        np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_fit_is_the_fit(tmp_path, kind):
    fit = fitted(kind)
    fit.save(tmp_path / "fit.nc")
    loaded = mm.load(str(tmp_path / "fit.nc"))
    assert_same(fit, loaded)
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    if "no levels" not in kind:
        rows = {"g": ["A", "A"], "h": ["q", "p" if kind == "wider" else "new"], "x": 2.0, "z": 4.0}
        xr.testing.assert_allclose(*(each.predict(rows, draws=8, rng=1) for each in (fit, loaded)))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_version_still_give_their_answers(path):
    fit, expected = mm.load(path), json.loads(path.with_suffix(".json").read_text())
    assert expected["formula"] in " ".join(str(fit).split())
    assert fit.settings["seed"] == 1
    for population, means in expected["means"].items():
        np.testing.assert_allclose(fit.covariances(population).mean(("chain", "draw")), means)
    predicted = fit.predict(expected["new_row"], error=False).mean(("chain", "draw", "row"))
    np.testing.assert_allclose(predicted, expected["prediction"])
    assert np.isfinite(fit.shares()).all(axis=None)
    if "shares" in expected:
        np.testing.assert_allclose(fit.shares("super"), expected["shares"])


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_version_give_the_tables_for_a_paper(path):
    fit = mm.load(path)
    if any(term.name not in fit.draws.levels for term in fit.design.terms):
        pytest.skip("It kept no levels.")
    # A response has no coefficient for a term that its own formula lacks.
    has_all = all(term.served is None for term in fit.design.terms)
    coefficients = fit.coefficients()[:, :, : None if has_all else 1]
    tables = [coefficients, fit.variances(), fit.means(), fit.means(population="finite")]
    if not fit.design.rows.matrices:
        tables.append(fit.r_squared())
    assert all(np.isfinite(mm.summarize(each)).all(axis=None) for each in tables)


def test_notes_keep_their_severity(tmp_path):
    notes = (routine("For the record."), "A caution.", serious("Wrong."))
    fit = replace(fitted(), notes=notes, design=replace(fitted().design, notes=notes[:1]))
    fit.save(tmp_path / "fit.nc")
    loaded = mm.load(tmp_path / "fit.nc")
    assert loaded.notes == notes
    assert [severity_of(note) for note in (*loaded.notes, *loaded.design.notes)] == [2, 1, 0, 2]


def test_a_verdict_survives(tmp_path):
    fitted("wider").save(tmp_path / "fit.nc")
    verdict = mm.load(tmp_path / "fit.nc").verification
    assert verdict and verdict == fitted("wider").verification
    assert str(verdict) == str(fitted("wider").verification)


def test_an_older_fit_claims_no_verdict():
    folder = Path(__file__).parent / "saved" / "version_2"
    fit = mm.load(folder / "errors.nc")
    assert (fit.engine, fit.sampler, fit.verification) == ("pymc", "gibbs", None)
    assert "not verified by PyMC" in " ".join(str(fit).split())
    assert fit.verify().verdict == "inconclusive"
    with pytest.raises(mm.MmanovaError, match="formats 1 and 2 kept only some"):
        mm.load(folder / "slopes.nc").verify()


def test_a_saved_fit_keeps_the_names_of_the_hyperparameters_that_it_has():
    fit = mm.load(next(path for path in SAMPLES if path.parts[-2:] == ("version_2", "slopes.nc")))
    ((name, values),) = (each for each in fit.draws.hyperparameters.items() if "site" in each[0])
    names = list(fit.diagnostics().loc["prior", name].index)
    assert (len(names), names[3], names[-1]) == (values.shape[-1], "log_common", "log_scale[3]")
    assert any(list(each.values) == names for each in fit.tree["posterior"].coords.values())


def test_every_field_of_every_record_has_a_place_in_the_format():
    for layout in (each for each in LAYOUTS.values() if each.record not in (mm.ReadOptions, Note)):
        saved = {name for _, name, _ in layout.fields}
        assert {field.name for field in fields(layout.record)} - NOT_SAVED == saved


def test_renaming_a_field_leaves_files_as_they_are(saved, monkeypatch):
    renamed = make_dataclass("Factor", ["name", "categories"])
    monkeypatch.setitem(LAYOUTS, "factor", Layout(renamed, "name labels=categories"))
    loaded = mm.load(saved)
    assert loaded.design.factors["h"] == renamed("h", tuple("pqrs"))
    loaded.save(saved)
    monkeypatch.undo()
    assert_same(fitted(), mm.load(saved))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_of_any_version_is_saved_again_whole(path, tmp_path):
    old = mm.load(path)
    old.save(tmp_path / "fit.nc")
    assert_same(old, mm.load(tmp_path / "fit.nc"))


def test_new_rows_are_read_as_the_fitted_ones_were(tmp_path):
    fit = mm.fit("y0 ~ g + x", simulated(), read=mm.ReadOptions(decimal=","), draws=8, rng=1)
    fit.save(tmp_path / "fit.nc")
    predicted = mm.load(tmp_path / "fit.nc").predict({"g": ["A"], "x": ["1,250"]}, rng=1)
    xr.testing.assert_allclose(predicted, fit.predict({"g": ["A"], "x": [1.25]}, rng=1))


def test_other_programs_can_read_the_file(saved):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        assert tree.attrs["format_version"] == VERSION
        description = json.loads(tree["description"].values.tobytes())
        values = tree["draws/finite/values"].load()
    assert description["design"]["formula"] == fitted().design.formula
    assert values.dims == fitted().covariances().dims
    np.testing.assert_array_equal(values, fitted().covariances("finite"))


def test_a_truncated_file(saved):
    whole = saved.read_bytes()
    for size in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:size])
        with pytest.raises(mm.MmanovaError, match="truncated or damaged"):
            mm.load(saved)


def test_one_damaged_number_is_detected(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(fitted().draws.finite.values[0, 0, 0].tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(mm.MmanovaError, match="damaged"):
        mm.load(saved)


def test_a_later_format(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = VERSION + 1
    with pytest.raises(mm.MmanovaError, match=rf"format version {VERSION + 1}.*Upgrade"):
        mm.load(saved)


def test_what_is_not_a_fit(tmp_path):
    path = tmp_path / "other.nc"
    with pytest.raises(mm.MmanovaError, match="Cannot read"):
        mm.load(path)
    xr.Dataset({"a": ("b", [1])}).to_netcdf(path, engine="h5netcdf")
    for content in (b"g,y\na,1\n", pickle.dumps([1]), path.read_bytes()):
        path.write_bytes(content)
        with pytest.raises(mm.MmanovaError, match="not a saved fit"):
            mm.load(path)


SAVE_UNTIL_STOPPED = """
import os, resource, signal, sys
import mmanova_ppl as mm

fit = mm.load(sys.argv[1])
size = os.path.getsize(sys.argv[1])
for limit in (0, 1000, size // 2, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, size))
    try:
        fit.save(sys.argv[1])
    except mm.MmanovaError as error:
        print(error, os.listdir(os.path.dirname(sys.argv[1])), flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, (size // 2, size))
signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
fit.save(sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_running_out_of_room_or_a_kill_leaves_the_old_file_whole(saved):
    before = saved.read_bytes()
    run = subprocess.run(
        [sys.executable, "-B", "-c", SAVE_UNTIL_STOPPED, saved], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (-signal.SIGKILL, "")
    refusals = run.stdout.splitlines()
    assert len(refusals) == 4
    assert all("Nothing there was changed" in line and "['fit.nc']" in line for line in refusals)
    assert saved.read_bytes() == before
    [draft] = saved.parent.glob(".*.part")
    assert 0 < draft.stat().st_size < len(before)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), mm.MmanovaError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
    ids=["full disk", "interrupt"],
)
def test_a_failure_as_the_file_is_flushed(saved, monkeypatch, failure, raised):
    def fail(_):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        fitted("known correlation").save(saved)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="uses links and modes")
def test_saving_again_keeps_a_link_and_the_permissions(saved):
    link = saved.with_name("latest.nc")
    link.symlink_to(saved)
    saved.chmod(0o600)
    fitted("known correlation").save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    assert len(mm.load(saved).design.responses) == 4


def test_checking_a_path(saved):
    before = saved.read_bytes()
    check_writable(saved)
    check_writable(saved.with_name("new.nc"))
    assert (list(saved.parent.iterdir()), saved.read_bytes()) == ([saved], before)
    for path in (saved.parent, saved / "below.nc", saved.parent / "absent" / "fit.nc"):
        with pytest.raises(mm.MmanovaError, match="Cannot write"):
            check_writable(path)


@pytest.mark.parametrize("failing", range(5))
def test_a_folder_s_files_are_replaced_all_or_none(tmp_path, monkeypatch, failing):
    write_folder(tmp_path, {"a": "old", "c": b"old", "d": "old"})
    renames, rename = itertools.count(), os.replace

    def fail_once(*paths):
        if next(renames) == failing:
            raise OSError(errno.EIO, "Input/output error")
        rename(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fail_once)
        with pytest.raises(mm.MmanovaError, match="Nothing there was changed"):
            write_folder(tmp_path, dict.fromkeys("abcd", "new"))
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == dict.fromkeys("acd", "old")
    write_folder(tmp_path, dict.fromkeys("abcd", "new"))
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == dict.fromkeys("abcd", "new")


def test_a_report_whose_last_file_cannot_be_written_changes_nothing(saved):
    before = saved.read_bytes()
    saved.with_name("report.html").mkdir()
    with pytest.raises(mm.MmanovaError, match="it is a folder"):
        mm.fit("y0 ~ 1", simulated(), draws=8, rng=1).write_report(saved.parent)
    assert sorted(path.name for path in saved.parent.iterdir()) == ["fit.nc", "report.html"]
    assert saved.read_bytes() == before

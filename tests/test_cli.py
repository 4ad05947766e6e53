"""The command line, as a user runs it."""

import io
import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.cli import main
from mmanova_ppl.model import FIT_KEYWORDS, MODEL_KEYWORDS
from mmanova_ppl.simulate import CLIMATE_FORMULA
from support import reference_path

FORMULA = "y1 + y2 + y3 ~ alpha"


@pytest.fixture
def run(capsys):
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())


@pytest.fixture
def data(tmp_path):
    mm.simulate_one_way(rng=1).to_csv(tmp_path / "simulated.csv", index=False)
    return tmp_path / "simulated.csv"


def test_the_demo_says_that_it_is_simulated(run):
    status, out, err = run("demo")
    assert status == 0
    assert out.startswith("Simulated data")
    assert "largest source" in out
    assert [line[:23] for line in err.splitlines()] == ["note: Taken as a sample"]
    assert "note: Covariates are centred" in run("demo", "--verbose")[2]


def test_model_is_the_largest_source_in_cmip3(run):
    path = reference_path("data", "cmip3_global_annual_balanced.csv")
    status, out, _ = run("fit", path, CLIMATE_FORMULA, "--seed", 1, "--draws", 100_000)
    assert status == 0
    assert out.startswith("`model` is the largest")
    shown = [float(number) for number in re.findall(r"0\.\d+", out)[:4]]
    # Rounding to three places, and four standard errors of the outer quantiles.
    assert shown == pytest.approx([0.43602, 0.42246, 0.44971, 0.08762], abs=5e-4 + 4e-4)


@pytest.mark.parametrize(
    "flags, options",
    [
        ([], {}),
        (["--fixed", "alpha", "--standardize"], {"fixed": ["alpha"], "standardize": True}),
        (["--priors", "calibrated", "--no-levels"], {"priors": "calibrated", "levels": False}),
        (["--priors", "InverseWishart(df=2)"], {"priors": mm.InverseWishart(df=2)}),
        (
            ["--prior", "residual=InverseWishart([1, 2, 3], df=4)", "--posterior", "sequential"],
            {"priors": {"residual": mm.InverseWishart([1, 2, 3], 4)}, "posterior": "sequential"},
        ),
    ],
)
def test_csv_is_the_summary_that_python_gives(run, data, flags, options):
    status, out, _ = run("fit", data, FORMULA, "--seed", 3, "--format", "csv", *flags)
    assert status == 0
    assert out.splitlines()[0] == "population,batch,criterion,q2.5,q25,q50,q75,q97.5"
    printed = pd.read_csv(io.StringIO(out), index_col=[0, 1, 2])
    np.testing.assert_allclose(printed, mm.fit(FORMULA, data, rng=3, **options).summary(), 1e-5)


@pytest.mark.parametrize("with_row_labels", [True, False])
def test_a_correlation_is_read_from_a_file_by_its_labels(run, data, tmp_path, with_row_labels):
    names = ["y3", "y1", "y2"]
    matrix = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], names, names)
    matrix.to_csv(tmp_path / "r.csv", index=with_row_labels)
    flags = "--seed", 3, "--format", "csv", "--correlation", tmp_path / "r.csv"
    printed = pd.read_csv(io.StringIO(run("fit", data, FORMULA, *flags)[1]), index_col=[0, 1, 2])
    np.testing.assert_allclose(
        printed, mm.fit(FORMULA, data, rng=3, correlation=matrix).summary(), 1e-5
    )


def test_json_is_all_that_standard_output_holds(run):
    status, out, err = run("demo", "--format", "json")
    assert status == 0
    assert "The data are simulated." in json.loads(out)["notes"]
    assert "Simulated data" in err


@pytest.mark.parametrize(
    "words, message",
    [
        (["y1 ~ alpah"], "Did you mean `alpha`"),
        (["y1 ~ alpha +"], "formula"),
        ([FORMULA, "--draws", "many"], "--draws"),
        ([FORMULA, "--priors", "InverseWishart(df=print(1))"], "Cannot read the prior"),
        ([FORMULA, "--relationship", "alpha"], "NAME=VALUE"),
        ([FORMULA, "--draws", "29000000"], "limit of 10,000,000"),
        ([FORMULA, "--draws", "9" * 400], "limit of 10,000,000"),
        ([], "FORMULA"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, data, words, message):
    status, out, err = run("fit", data, *words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_folder_that_cannot_be_written_is_found_before_sampling(run, data, monkeypatch):
    monkeypatch.setattr(mm.Model, "fit", lambda *_, **__: pytest.fail("sampled"))
    status, _, err = run("fit", data, FORMULA, "--out", data / "below a file")
    assert status == 2
    assert "--out" in err


def test_out_writes_a_fit_that_opens(run, data, tmp_path):
    assert run("fit", data, FORMULA, "--draws", 400, "--out", tmp_path / "new" / "out")[0] == 0
    written = {path.name for path in (tmp_path / "new" / "out").iterdir()}
    assert written == {"summary.csv", "fit.nc", "report.html"}
    assert mm.load(tmp_path / "new" / "out" / "fit.nc").design.formula == FORMULA


def test_an_unconverged_fit_has_status_3(run, data):
    status, out, _ = run("fit", data, FORMULA, "--engine", "pymc", "--draws", 40, "--seed", 1)
    assert status == 3
    assert "converge" in out.lower()


@pytest.mark.parametrize("flags, expected", [([], 0), (["--draws", 100], 3)])
def test_validate_gives_its_verdict_as_the_status(run, tmp_path, flags, expected):
    mm.simulate_one_way(2, 5, 3, rng=1).to_csv(tmp_path / "weak.csv", index=False)
    assert (
        run("validate", tmp_path / "weak.csv", "y1 + y2 ~ alpha", "--seed", 1, *flags)[0]
        == expected
    )


@pytest.mark.parametrize(("failure", "expected"), [(KeyError("ours"), 4), (MemoryError(), 2)])
def test_a_failure_never_has_the_status_of_a_verdict(run, data, monkeypatch, failure, expected):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(mm.Model, "fit", fail)
    status, _, err = run("fit", data, FORMULA)
    assert (status, "Traceback" in err) == (expected, expected == 4)


@pytest.mark.slow
def test_a_closed_pipe_changes_neither_the_status_nor_the_files(tmp_path, monkeypatch):
    mm.simulate_one_way(2, 5, 3, rng=1).to_csv(tmp_path / "weak.csv", index=False)
    words = ["validate", tmp_path / "weak.csv", "y1 + y2 ~ alpha", "--seed", 1, "--out", tmp_path]
    with ExitStack() as stack:
        for name in ("stdout", "stderr"):
            reading, writing = os.pipe()
            os.close(reading)
            monkeypatch.setattr(sys, name, stack.enter_context(open(writing, "w")))
        status = main([*map(str, words), "--posterior", "sequential"])
    assert status == 1
    assert json.loads((tmp_path / "verdict.json").read_text())["verdict"] == "disagree"


def test_a_matrix_too_large_to_hold_is_refused_from_its_header(run, data, tmp_path):
    (tmp_path / "k.csv").write_text(",".join(["", *map(str, range(20_000))]) + "\n")
    status, _, err = run("fit", data, FORMULA, "--relationship", f"alpha={tmp_path / 'k.csv'}")
    assert status == 2
    assert "20,000 levels, and the limit for a dense matrix is 10,000" in err


def test_a_kernel_runs_with_nowhere_to_keep_its_code(tmp_path):
    # A file in the place of each folder stops even the superuser.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "script.py").write_text(
        "from mmanova_ppl.support.compiling import kernel\n"
        "@kernel\ndef twice(x):\n    return 2 * x\n"
        "print(twice(4))"
    )
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], f"{tmp_path}/script.py")
    paths = {"PYTHONPATH": str(Path(mm.__file__).parents[1])}
    command = [sys.executable, tmp_path / "script.py"]
    assert subprocess.check_output(command, env=os.environ | nowhere | paths).strip() == b"8"


@pytest.fixture
def herd(tmp_path):
    """Simulated records of twelve half-sibs, and their pedigree and its matrix as files."""
    rng = np.random.default_rng(1)
    table = mm.simulate_one_way(1, 12, 4, rng=1).astype({"alpha": str})
    table = table.assign(
        n=rng.integers(1, 5, 48), se=rng.uniform(0.2, 0.4, 48), sex=["f", "m"] * 24
    )
    table.to_csv(tmp_path / "herd.csv", index=False)
    parents = pd.DataFrame({"id": table["alpha"].unique(), "sire": ["A", "B"] * 6, "dam": 0})
    parents.to_csv(tmp_path / "pedigree.csv", index=False)
    mm.pedigree(parents).matrix(parents["id"]).to_csv(tmp_path / "matrix.csv")
    return tmp_path


class Stop(Exception):
    pass


@pytest.fixture
def reached(run, herd, monkeypatch):
    """The model and the options that a command would fit with. Nothing is sampled."""
    seen = []

    def fit(model, **options):
        seen.extend([model, options])
        raise Stop

    def reach(*flags, formula="y1 + y2 ~ C(alpha)"):
        assert "Stop" in run("fit", "herd.csv", formula, *flags)[2]
        return seen[-2:]

    monkeypatch.setattr(mm.Model, "fit", fit)
    monkeypatch.chdir(herd)
    return reach


def test_every_keyword_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    flags = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    keywords = {*MODEL_KEYWORDS, *FIT_KEYWORDS, "seed"} - {"rng", "read"}
    assert {f"--{name.replace('_', '-')}" for name in keywords} <= flags


def test_the_residual_s_flags_reach_the_model(reached):
    flags = "--known-error", "y1=se", "--known-error", "y2=se"
    table = pd.read_csv("herd.csv")
    residual = reached("--residual-by", "sex", "--weights", "n", *flags)[0].design.residual
    assert residual.groups == ("residual[f]", "residual[m]")
    np.testing.assert_array_equal(residual.weights, table["n"])
    np.testing.assert_allclose(residual.known[:, 1, 1], table["se"] ** 2)


@pytest.mark.parametrize(("file", "levels"), [("pedigree.csv", 14), ("matrix.csv", 12)])
def test_a_relationship_is_a_pedigree_or_a_matrix(reached, file, levels):
    model, _ = reached("--relationship", f"alpha={file}")
    matrix = np.asarray(model.design.term("alpha").relationship)
    assert len(matrix) == levels
    np.testing.assert_allclose(matrix[0, :3], [1, 0, 0.25])


def test_interactions_are_as_the_formula_spells_them_unless_given(reached):
    formula = "y1 ~ (1|alpha) + (1|sex) + (1|alpha:sex)"
    terms = [
        reached(*flags, formula=formula)[0].design.term("alpha:sex")
        for flags in ([], ["--interactions", "centred"])
    ]
    assert [bool(term.centred) for term in terms] == [False, True]


@pytest.mark.parametrize("prior", ["hierarchical", "alpha=Hierarchical()"])
def test_the_hierarchical_prior_by_flag(reached, prior):
    assert isinstance(reached("--priors", prior)[0].priors["alpha"], mm.Hierarchical)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--engine", "gibbs"], {"engine": "gibbs", "sampler": "gibbs"}),
        (["--sampler", "nuts", "--backend", "tape"], {"engine": "pymc", "sampler": "nuts"}),
    ],
)
def test_an_engine_by_flag(run, data, flags, expected):
    _, out, _ = run("fit", data, "y1 ~ alpha", "--draws", 200, "--format", "json", *flags)
    result = json.loads(out)
    assert {name: result[name] for name in expected} == expected
    assert "--backend" not in flags or result["settings"]["backend"] == "tape"


def test_na_reaches_the_pedigree(reached):
    pd.read_csv("pedigree.csv").assign(dam=7777).to_csv("coded.csv", index=False)
    for flags, between_families in (((), 0.25), (("--na", "7777"), 0)):
        model, _ = reached("--relationship", "alpha=coded.csv", *flags)
        assert np.asarray(model.design.term("alpha").relationship)[0, 1] == between_families

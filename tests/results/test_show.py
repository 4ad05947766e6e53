"""`mmanova show`: each table of a saved fit is what the call in Python gives."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.cli import main
from mmanova_ppl.cli.tables import TABLES
from mmanova_ppl.support.notes import routine, serious
from support import real_table

SAVED = sorted((Path(__file__).parent / "saved").glob("version_*/*.nc"))
POINTS = ["q2.5", "q25", "q50", "q75", "q97.5"]


@pytest.fixture(scope="module")
def fits(sleep, oats, gappy):
    plates = mm.fit("diameter ~ (1|plate) + (1|sample)", real_table("penicillin.csv"), rng=1)
    return {"sleep": sleep, "oats": oats, "gappy": gappy, "plates": plates}


@pytest.fixture(scope="module")
def folder(fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for name, fit in fits.items():
        fit.save(folder / name)
    (folder / "new.csv").write_text("Days\n0\n12\n")
    return folder


@pytest.fixture
def show(capsys, folder, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda words: (main(["show", *words.split()]), *capsys.readouterr())


def csv(show, words):
    status, out, err = show(f"{words} --format csv")
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


CALLS = {
    "sleep coefficients": lambda fit: fit.coefficients(),
    "gappy variances --population finite": lambda fit: fit.variances("finite"),
    "sleep deviations --at Days=0": lambda fit: fit.standard_deviations(at={"Days": 0}),
    "gappy correlations": lambda fit: fit.correlations()[..., 0, 1],
    "sleep correlations --at Days=0": lambda fit: fit.correlations(
        between=("Subject", "Subject:Days"), at={"Days": 0}
    ),
    "oats means Variety nitro": lambda fit: fit.means(["Variety", "nitro"]),
    "sleep means --at Days=0,9 --population finite": lambda fit: fit.means(
        (), at={"Days": [0, 9]}, population="finite"
    ),
    "oats differences nitro --by Variety": lambda fit: fit.differences("nitro", by="Variety"),
    "sleep slopes --by Subject": lambda fit: fit.slopes("Days", by="Subject"),
    "oats levels Block --population finite": lambda fit: fit.levels("Block", population="finite"),
    "plates intraclass plate sample": lambda fit: fit.intraclass(["plate", "sample"]),
    "plates reliability sample --size plate=1,2,8": lambda fit: fit.reliability(
        "sample", {"plate": [1, 2, 8]}
    ),
    "sleep r-squared": lambda fit: fit.r_squared(),
    "sleep predictions --draws 100": lambda fit: fit.predict(draws=100, rng=0),
    "sleep predictions new.csv --without Subject --without Subject:Days --no-error": lambda fit: (
        fit.predict({"Days": [0, 12]}, without=["Subject", "Subject:Days"], error=False)
    ),
}


@pytest.mark.parametrize("words", CALLS)
def test_a_table_is_its_call_s(show, fits, words):
    expected = mm.summarize(CALLS[words](fits[words.split()[0]]))
    np.testing.assert_allclose(csv(show, words)[expected.columns], expected, rtol=1e-9)


@pytest.mark.parametrize("table", TABLES)
def test_the_three_formats_hold_one_table(show, table):
    fit = {"imputed": "gappy", "anova": "oats", "means": "oats", "differences": "oats"}
    words = f"{fit.get(table, 'sleep')} {table}"
    frame, document = csv(show, words), json.loads(show(f"{words} --format json")[1])
    assert len(frame) and document["table"] == table
    assert list(document["rows"][0]) == list(frame.columns)
    column = "q50" if "q50" in frame else "mean_square"
    np.testing.assert_allclose([row[column] for row in document["rows"]], frame[column])
    lines = show(words)[1].splitlines()
    rule = next(i for i, line in enumerate(lines) if column in line.split()) + 1
    end = lines[rule - 1].index(column) + len(column)
    shown = [
        float(line[:end].split()[-1].replace(",", "")) for line in lines[rule + 1 :][: len(frame)]
    ]
    within = (frame["q75"] - frame["q25"]) / 20 if column == "q50" else frame[column] / 1000
    assert (np.abs(shown - frame[column]) <= within).all()


def test_unnamed_terms_come_in_turn(show, oats):
    levels = csv(show, "oats levels").set_index(["term", "level"])
    expected = oats.levels("Block:Variety").sel(Block="II", Variety="Victory").mean()
    assert levels.loc[("Block:Variety", "II:Victory"), "mean"] == pytest.approx(float(expected))
    assert csv(show, "oats means")["factor"].tolist() == ["Variety"] * 3 + ["nitro"] * 4


def test_a_decision_study_is_a_rising_curve(show):
    curve = csv(show, "plates reliability sample --size plate=1,2,4,8 --size residual=1,2")
    assert list(curve.columns[:4]) == ["coefficient", "plate", "residual", "response"]
    own = curve.query("coefficient == 'relative' and residual == 1")
    # From lme4's variances of the samples and the residual.
    expected = 3.7311 / (3.7311 + 0.3024 / own["plate"])
    assert (own["q2.5"] < expected).all() and (expected < own["q97.5"]).all()
    assert (np.diff(own["q50"]) > 0).all()


def test_the_split_plot_s_anova_is_aov_s(show):
    table = csv(show, "oats anova").set_index("term")
    terms = ["Variety", "nitro", "Variety:nitro"]
    assert table.loc[terms, "error"].tolist() == ["Block:Variety", "residual", "residual"]
    np.testing.assert_allclose(table.loc[terms, "sum_of_squares"], [1786.36, 20020.5, 321.75], 1e-5)
    np.testing.assert_allclose(table.loc[terms, "F"], [1.48534, 37.6856, 0.302824], 1e-5)
    np.testing.assert_allclose(table.loc[terms, "p"], [0.2724, 2.458e-12, 0.9322], 1e-3)
    batches = ["Block", "Block:Variety", "residual"]
    np.testing.assert_allclose(table.loc[batches, "variance"], [214.48, 106.06, 177.08], 1e-4)
    wilks = csv(show, "oats anova --wilks").set_index("term")
    np.testing.assert_allclose(wilks.loc[terms, "F"], table.loc[terms, "F"])


def test_only_the_missing_responses_are_imputed(show):
    found = csv(show, "gappy imputed")
    assert found[["row", "response"]].to_numpy().tolist() == [[1, "y"], [16, "y"], [27, "z"]]


def test_a_constrained_intercept_says_so_in_every_format(show):
    for flags in ("", "--format csv", "--format json"):
        _, out, err = show(f"gappy levels Intercept {flags}")
        assert "is the mean over the levels" in " ".join((out + err).split())
    assert "mean over the levels" not in show("plates levels Intercept")[1]


def test_without_a_table_it_is_the_printed_fit(show, sleep, tmp_path):
    notes = (routine("A plain fact."), "A caution.", serious("A fault."))
    replace(sleep, notes=notes).save(tmp_path / "fit.nc")
    printed = "note: A fault.\nnote: A caution.\n"
    assert show(str(tmp_path)) == (0, sleep.describe(notes=False) + "\n", printed)
    for words in ("--verbose", "--verbose variances", "variances --verbose"):
        assert show(f"{tmp_path} {words}")[2] == f"{printed}note: A plain fact.\n"


def test_an_unconverged_fit_s_tables_say_so(show, sleep, tmp_path):
    replace(sleep, draws=replace(sleep.draws, converged=False)).save(tmp_path / "fit.nc")
    status, out, err = show(f"{tmp_path} --format json coefficients")
    assert (status, json.loads(out)["converged"]) == (3, False)
    assert err.startswith("note: NOT CONVERGED")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent.nc variances", "absent.nc"),
        ("new.csv variances", "new.csv"),
        ("sleep coefs", "coefficients"),
        ("sleep coefficients --by Subject", "--by"),
        ("oats means Varety", "Did you mean `Variety`"),
        ("sleep means --at Days", "NAME=VALUE"),
        ("sleep means --at Days=soon", "soon"),
        ("plates correlations", "no correlations"),
        ("plates differences", "differences FACTOR"),
        ("plates reliability", "`plate` and `sample`"),
        ("plates reliability sample", "--size FACTOR=N lacks `plate`"),
        ("plates reliability sample --size plate=1,0", "positive"),
        ("gappy anova", "balanced"),
    ],
)
def test_bad_input_is_one_line_and_status_2(show, words, message):
    status, out, err = show(words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_fits_of_earlier_formats_give_the_tables(show, path):
    assert "Coefficients:" in show(str(path))[1]
    site = "mm(site,neighbour)" if path.stem == "members" else "site"
    # Of a list of formulas, each response lacks the other's slope.
    lacking = {"coefficients": 2 * (path.stem == "by_response")}
    for words in ("coefficients", "variances", f"means {site}", f"differences {site}"):
        rows = json.loads(show(f"{path} {words} --format json")[1])["rows"]
        medians = np.array([row["q50"] for row in rows], float)
        assert (~np.isfinite(medians)).sum() == lacking.get(words, 0)

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from models import catalogue
from support import FALSE_ALARM

KINDS = {"super", "finite", "finite / super", "variable", "dependence"}
ENTRY = catalogue()["one_way_1_5x3"]


@pytest.fixture(scope="module")
def check():
    return mm.validate(ENTRY.formula, ENTRY.table(), draws=4000, rng=1, false_alarm=FALSE_ALARM)


def test_the_engines_agree(check):
    assert check.verdict == "agree"
    assert [fit.engine for fit in check.fits] == list(check.labels) == ["analytic", "pymc"]
    assert set(check.table.index.get_level_values(0)) == KINDS
    assert check.detectable_shift < 0.12


def test_the_verdict_says_what_ran(check):
    assert check.ran[0].startswith("the closed form, by ")
    assert check.ran[1] == "the PyMC model, by nutpie's NUTS on the tape"
    assert f"{check.ran[0]}, against {check.ran[1]}." in " ".join(str(check).split())


@pytest.mark.slow
def test_with_no_closed_form_the_sweep_is_compared_with_nuts():
    entry = catalogue()["correlated_slopes_unbalanced"]
    found = mm.validate(entry.formula, entry.table(), draws=4000, rng=1, false_alarm=FALSE_ALARM)
    assert found.verdict == "agree"
    assert [fit.sampler for fit in found.fits] == ["gibbs", "nuts"]
    assert set(found.table.index.get_level_values(0)) == KINDS

    sweep, nuts = found.fits
    ((name, joint),) = nuts.draws.joint.items()
    signs = np.outer([1, 1, -1, -1], [1, 1, -1, -1])
    flipped = replace(nuts, draws=replace(nuts.draws, joint={name: joint * signs}))
    wrong = mm.agreement(sweep, flipped)
    assert (wrong.verdict, wrong.worst.name[1]) == ("disagree", name)


def test_takes_a_trace_and_counts_its_divergences(check):
    trace = mm.sample(ENTRY.by_hand(ENTRY.table()), rng=1, target_accept=0.95)
    found = mm.agreement(check.fits[0], trace, false_alarm=FALSE_ALARM)
    assert (found.verdict, found.labels) == ("agree", ("analytic", "trace"))
    assert set(found.table.index.get_level_values(0)) == KINDS
    trace.sample_stats["diverging"].values[0, :9] = True
    doubtful = mm.agreement(check.fits[0], trace)
    assert doubtful.verdict == "inconclusive"
    assert "of 4,000 iterations diverged" in doubtful.reasons[0]
    del trace.posterior["covariance"]
    assert "`covariance`" in mm.agreement(check.fits[0], trace).left_out[0]


def test_a_name_that_a_spreadsheet_would_run_is_written_as_text(tmp_path):
    model = mm.Model("y1 ~ `=1+1`", ENTRY.table().rename(columns={"alpha": "=1+1"}))
    mm.agreement(model.fit(rng=1), model.fit(rng=2)).write(tmp_path)
    batches = pd.read_csv(tmp_path / "quantities.csv")["batch"]
    assert batches.str.contains("=1+1", regex=False).any()
    assert not batches.str.startswith("=").any()


def test_the_papers_order_of_truncation_does_not(check):
    printed = ENTRY.model().fit(posterior="sequential", rng=1)
    found = mm.agreement(printed, check.fits[1])
    assert found.verdict == "disagree"
    assert found.table.loc[("super", "residual", "log_determinant"), "shift"] < -0.1


def test_a_fit_and_its_bare_arrays_give_the_same_table(check):
    closed, twin = check.fits
    arrays = {population: twin.covariances(population) for population in ("super", "finite")}
    found = mm.agreement(closed, arrays)
    expected = mm.agreement(closed, twin, var_names=["covariance", "finite_covariance"]).table
    assert found.table["excess"].to_numpy() == pytest.approx(expected["excess"], abs=0.02)
    assert "`Intercept` and `alpha`, which only `analytic` has" in str(found)
    assert set(mm.agreement(closed, arrays["finite"]).table.index.get_level_values(0)) == {"finite"}


def test_a_fit_that_reports_no_convergence_is_inconclusive(check):
    closed, twin = check.fits
    doubtful = replace(twin, draws=replace(twin.draws, converged=False))
    assert mm.agreement(closed, doubtful).verdict == "inconclusive"


def test_few_draws_are_inconclusive_and_one_seed_gives_one_report():
    first, second = (mm.validate(ENTRY.formula, ENTRY.table(), draws=60, rng=2) for _ in range(2))
    assert first.verdict == "inconclusive"
    assert str(first) == str(second)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (14, {"correlation": np.eye(3), "engine": "gibbs"}, "Gibbs sampler does not apply"),
        (15, {"engine": "pymc"}, "`engine` cannot be 'pymc'"),
        (15, {"backend": "c"}, "backend"),
        (15, {"prior": None}, "Did you mean `priors`"),
        (15, {"rng": "one"}, "`rng` cannot be"),
    ],
)
def test_bad_input(rows, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.validate(ENTRY.formula, ENTRY.table()[:rows], **options)


@pytest.mark.slow
def test_a_model_that_the_sweep_cannot_fit_is_compared_by_the_marginal_engine():
    options = {"correlation": np.eye(3), "draws": 4000, "rng": 1, "false_alarm": 1e-3}
    check = mm.validate(ENTRY.formula, ENTRY.table()[:14], **options)
    assert check.verdict == "agree" and "marginal" in check.ran[0]

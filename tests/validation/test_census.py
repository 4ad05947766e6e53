"""The census's rule can fail, and other packages' examples meet it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from support import real_table, reference_path
from validation import census
from validation.census import __main__ as command
from validation.census import score
from validation.census.calls import CALLS, Call
from validation.census.comparison import compare, judge
from validation.census.quantities import Estimate, draws_by_name

# Draws whose 95% interval is 0.804 to 1.196.
NEAR_ONE = stats.norm(1, 0.1).ppf(np.linspace(0.0005, 0.9995, 1000))


@pytest.mark.parametrize(
    ("estimate", "outcome"),
    [
        (Estimate("a", "sd", 1.15), "agrees"),
        (Estimate("a", "sd", 1.25), "differs"),
        (Estimate("a", "sd", 1e-5), "boundary"),
        (Estimate("a", "cor", -1.0), "boundary"),
        (Estimate("a", "sd", 1.25, interval=(0.9, 2)), "agrees"),
        (Estimate("a", "sd", 1e-5, interval=(0, 0.5)), "differs"),
        (Estimate("a", "coef", 1.02, error=0.1), "agrees"),
        (Estimate("a", "coef", 1.06, error=0.1), "differs"),
        (Estimate("a", "coef", 1.0, error=0.13), "differs"),
        (Estimate("b", "sd", 1.0), "absent"),
    ],
)
def test_the_rule(estimate, outcome):
    found = judge([estimate, Estimate("residual", "sd", 1.0)], {"a": NEAR_ONE})[0]
    assert (found.outcome, found.fails) == (outcome, outcome in ("differs", "absent"))


def test_deviations_and_correlations_are_at_zero():
    formula, at = "Reaction ~ Days + (Days|Subject)", {"Days": 0}
    fit = mm.fit(formula, real_table("sleepstudy.csv"), draws=100, rng=1)
    ours = draws_by_name(fit, Call(formula))
    deviation = fit.standard_deviations(at=at).sel(batch="Subject")
    correlation = fit.correlations(between=("Subject", "Subject:Days"), at=at)
    np.testing.assert_allclose(ours["sd Subject"], deviation[..., 0])
    np.testing.assert_allclose(ours["cor Subject, Subject:Days"], correlation[..., 0, 0])


def test_a_wrong_model_differs():
    reference_path("census")
    entry = census.entries()["lme4-sleep-fm1"]
    wrong = census.Example(entry, Call("Reaction ~ Days + (1|Subject)"))
    failed = {each.estimate.name for each in compare(wrong, wrong.model.fit(rng=1)) if each.fails}
    assert failed >= {"sd Subject", "sd Subject:Days", "sd residual", "coef Days"}


def test_the_command_and_its_count(tmp_path):
    reference_path("census")
    names, entries = ["nlme-rail", "nlme-oatsB"], census.entries()
    command.main([*names, "--engine", "analytic", "--out", str(tmp_path)])
    results = pd.read_csv(tmp_path / "census.csv", keep_default_na=False)
    assert results["agrees"].tolist() == results["estimates"].tolist() == [3, 9]
    line = score.count({name: entries[name] for name in names}, results).iloc[-1]
    assert line[["as typed", "rewritten", "cannot", "agree with R"]].tolist() == [1, 1, 0, 2]
    needing = score.needs(entries)["examples"].str.findall("`(.*?)`").sum()
    assert set(needing) == entries.keys() - CALLS.keys()


@pytest.mark.slow
def test_other_packages_examples_agree_with_r():
    """MCMCglmm's prior outweighs the table in `mcmc-m4a.3`, where we agree with lme4."""
    reference_path("census")
    failed, far = {}, set()
    for name, example in census.models().items():
        if name not in ("meta-lim", "mcmc-bt-animal"):
            engine = "marginal" if example.model.obstacles else "analytic"
            findings = compare(example, example.model.fit(engine=engine, draws=2000, rng=1))
            if differences := [str(each) for each in findings if each.fails]:
                failed[name] = differences
            for each in (f for f in findings if f.estimate.error):
                if abs(each.median - each.estimate.value) > 0.3 * each.estimate.error:
                    far.add(name)
    assert failed.keys() == {"mcmc-m4a.3"}, failed
    # metafor's coefficients there take a deviation of zero as known.
    assert far <= {"mcmc-m4a.3", "meta-begg-cs"}

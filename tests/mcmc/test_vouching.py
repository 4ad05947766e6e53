"""PyMC's density vouches for a default fit, and for any fit that asks."""

import threading
from dataclasses import replace
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.gibbs import engine
from mmanova_ppl.mcmc import model as twins
from mmanova_ppl.mcmc.tape import Unrecordable
from mmanova_ppl.mcmc.values import values_of
from mmanova_ppl.support.notes import Severity, severity_of
from mmanova_ppl.verification import target
from mmanova_ppl.vouching import in_passing, verdicts
from support import real_table

DYESTUFF = real_table("dyestuff.csv")
MODEL = mm.Model("Yield ~ Batch", DYESTUFF.iloc[1:])


@cache
def default_fit():
    return MODEL.fit(rng=1)


def printed(fit):
    return " ".join(str(fit).split())


def note_on(fit, words):
    (note,) = (each for each in fit.notes if words in each)
    return note


@pytest.fixture
def wrong_sweep(monkeypatch):
    """Its levels are 10% too large."""
    right = gibbs.recording.levels_from

    def wrong(*arguments):
        levels = right(*arguments)
        return levels | {"Batch": 1.1 * levels["Batch"]}

    monkeypatch.setattr(gibbs.recording, "levels_from", wrong)


def test_a_default_fit_is_the_sweeps_draws_with_a_verdict(monkeypatch):
    monkeypatch.setattr(pm, "sample", None)
    fit, alone = MODEL.fit(rng=1), MODEL.fit(engine="gibbs", rng=1)
    assert (fit.engine, fit.sampler, fit.verification.verdict) == ("pymc", "gibbs", "agree")
    assert "drawn by the Gibbs sampler, verified by PyMC" in printed(fit)
    assert (alone.engine, alone.verification) == ("gibbs", None)
    assert "not verified by PyMC" in printed(alone)
    np.testing.assert_array_equal(fit.covariances(), alone.covariances())
    assert severity_of(note_on(fit, "verified 3,200")) == Severity.ROUTINE


@pytest.mark.parametrize("name", ["one response", "pedigree"])
def test_keeping_levels_changes_no_verdict(named_model, monkeypatch, name):
    monkeypatch.setattr(in_passing, "NUMBERS", 0)
    kept, dropped = (named_model(name).fit(draws=1000, rng=1, levels=k) for k in (True, False))
    assert kept.verification and kept.verification == dropped.verification
    assert kept.verification.draws == 480 and "a" not in dropped.draws.levels


def test_chains_that_had_to_go_on_are_tested_on_draws_that_belong_together(monkeypatch):
    runs, judge = [], engine.convergence_of

    def first_fails(draws):
        runs.append(judge(draws))
        return runs[-1] if runs[1:] else replace(runs[-1], rhat=2.0)

    monkeypatch.setattr(engine, "convergence_of", first_fails)
    verdict = MODEL.fit(rng=1, levels=False).verification
    assert len(runs) == 2 and verdict and not verdict.notes


@pytest.mark.parametrize("draws", [4000, 396])
def test_nuts_takes_over_from_a_sweep_that_is_wrong(wrong_sweep, draws):
    fit = MODEL.fit(rng=1, draws=draws)
    assert (fit.engine, fit.sampler, fit.verification) == ("pymc", "nuts", None)
    assert fit.draws.diagnostics.rejected.verdict == "disagree"
    assert "`Batch_" in note_on(fit, "so NUTS took over") and "drawn by NUTS" in printed(fit)
    assert draws < 400 or fit.verify(rng=1)


def test_a_wrong_sweep_that_was_asked_for_is_kept_and_refuted(wrong_sweep):
    fit = MODEL.fit(sampler="gibbs", rng=1)
    assert (fit.engine, fit.converged, fit.verification.verdict) == ("gibbs", False, "disagree")
    assert severity_of(note_on(fit, "failed the test")) == Severity.SERIOUS
    assert "FAILED VERIFICATION" in str(fit) and "did not converge" not in printed(fit)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"engine": "pymc", "draws": 40}])
def test_a_density_of_nan_vouches_for_nothing(monkeypatch, options):
    rows = twins._rows

    def spoilt(design, levels, covariances, scalar):
        rows(design, levels, covariances, scalar)
        pm.Potential("spoilt", pt.sum(covariances["residual"]) * np.nan)

    monkeypatch.setattr(twins, "_rows", spoilt)
    fit = MODEL.fit(sampler="gibbs", rng=1, **options)
    assert (fit.engine, fit.converged) == ("gibbs", False)
    assert "not finite" in note_on(fit, "failed the test")


def test_refuted_draws_are_returned_as_such_if_nuts_cannot_run(wrong_sweep, monkeypatch):
    def refuse(*arguments, **options):
        raise mm.MmanovaError("There is no room.")

    monkeypatch.setattr(mm.mcmc, "sample", refuse)
    fit = MODEL.fit(rng=1)
    assert (fit.engine, fit.converged, bool(fit.verification)) == ("gibbs", False, False)
    assert "no room" in note_on(fit, "NUTS could not take over")


@pytest.mark.parametrize(
    ("tests", "verdict", "name"),
    [
        ("disagree agree", "agree", "pymc"),
        ("inconclusive disagree agree", "agree", "pymc"),
        ("disagree inconclusive disagree", "disagree", "gibbs"),
        ("inconclusive inconclusive disagree", "inconclusive", "gibbs"),
    ],
)
def test_it_takes_two_failures_on_separate_draws(monkeypatch, tests, verdict, name):
    outcomes, tested = tests.split(), []

    def scripted(target, values, *, false_alarm, **options):
        tested.append(values["Intercept_levels"])
        return Verification(outcomes.pop(0), false_alarm, 1, 1, "tape", reasons=("Scripted.",))

    monkeypatch.setattr(verdicts, "verify_values", scripted)
    fit = MODEL.fit(sampler="gibbs", draws=40, rng=1)
    assert (fit.verification.verdict, fit.engine, outcomes) == (verdict, name, [])
    assert fit.converged == (verdict != "disagree")
    assert not np.isin(tested[0], tested[1]).any()
    assert 3 * fit.verification.false_alarm**2 < 1e-4


@pytest.mark.parametrize("options", [{}, {"engine": "pymc", "sampler": "gibbs"}])
def test_a_model_too_large_to_check_says_so(monkeypatch, options):
    monkeypatch.setattr(in_passing, "MOST_UNKNOWNS", 5)
    fit = MODEL.fit(draws=40, rng=1, **options)
    assert (fit.engine, fit.converged, fit.verification) == ("gibbs", True, None)
    assert "too large for PyMC to verify" in printed(fit) and "9 unknowns" in printed(fit)


@pytest.mark.slow
def test_without_the_tape_only_a_small_model_is_checked(monkeypatch):
    def decline(*arguments):
        raise Unrecordable("it declines")

    monkeypatch.setattr(target.TapeTarget, "__init__", decline)
    verdict = MODEL.fit(rng=1).verification
    assert verdict and verdict.backend == "pytensor"
    monkeypatch.setattr(verdicts, "MOST_WITHOUT_TAPE", 5)
    fit = MODEL.fit(draws=40, rng=1)
    assert fit.engine == "gibbs" and "could not record" in note_on(fit, "too large")


def test_pymc_is_loaded_while_the_sweep_runs(monkeypatch):
    loading, tune = threading.Event(), engine.tune
    sweeping = threading.Event()

    def load():
        loading.set()
        assert sweeping.wait(30)

    def waiting(*arguments):
        sweeping.set()
        assert loading.wait(30)
        return tune(*arguments)

    monkeypatch.setattr(in_passing, "load_pymc", load)
    monkeypatch.setattr(engine, "tune", waiting)
    assert MODEL.fit(draws=40, rng=1).verification


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e10)])
def test_the_units_raise_no_alarm(scale, shift):
    table = DYESTUFF.iloc[1:].assign(Yield=lambda rows: scale * rows.Yield + shift)
    verdict = mm.fit("Yield ~ Batch", table, rng=1).verification
    assert verdict and not verdict.notes


def test_a_draw_that_rounding_left_singular_spoils_no_other():
    draws, twin = default_fit().draws, MODEL.to_pymc("paper").mmanova_twin
    matrices = draws.superpopulation.values.copy()
    matrices[1, 7] = 0
    spoilt = replace(draws, superpopulation=replace(draws.superpopulation, values=matrices))
    found = values_of(twin, spoilt)["covariance_chart__"]
    assert np.argwhere(np.isnan(found).any(axis=2)).tolist() == [[1, 7]]


@pytest.mark.parametrize(
    "options", [{}, {"priors": "hierarchical"}, {"standardize": True}, {"engine": "pymc"}]
)
def test_any_fit_can_be_verified(options):
    fit = mm.fit("Petal.Width + Sepal.Width ~ Species", real_table("iris.csv"), rng=1, **options)
    assert fit.verification is None
    fit.verify(rng=1).require()


@pytest.mark.slow
def test_a_fit_of_every_kind_of_model_is_verified(model):
    if model.design.rows.matrices:
        pytest.skip("NUTS needs minutes for this table. The catalogue has a matrix covariate.")
    fit = model.fit(rng=1, draws=2000)
    assert fit.draws.diagnostics.rejected is None
    (fit.verification or fit.verify(rng=1, false_alarm=1e-3)).require()


def test_verify_refutes_the_papers_order_and_another_prior():
    table = real_table("dyestuff2.csv")
    assert mm.fit("Yield ~ Batch", table, rng=1).verify(rng=1)
    assert (
        "covariance"
        in mm.fit("Yield ~ Batch", table, posterior="sequential", rng=1).verify(rng=1).failed
    )
    other = mm.Model("Yield ~ Batch", DYESTUFF.iloc[1:], priors=mm.HalfT(10))
    assert "covariance" in replace(default_fit(), priors=other.priors).verify(rng=1).failed


def test_verify_names_what_it_lacks():
    with pytest.raises(mm.MmanovaError, match=r"`Batch`.*levels=True"):
        mm.fit("Yield ~ Batch", DYESTUFF, levels=False, draws=8).verify()
    with pytest.raises(mm.MmanovaError, match="`false_alarm` cannot be 5"):
        default_fit().verify(false_alarm=5)

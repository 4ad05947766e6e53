"""Which engine a fit takes, and what it says of the choice."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import mmanova_ppl as mm
from mmanova_ppl import costs, gibbs, marginal, mcmc, routes
from mmanova_ppl.draws import Convergence, Diagnostics
from mmanova_ppl.vouching import in_passing
from models import catalogue
from support import real_table

STUCK = Convergence(1.5, 12.0, 30.0, 0, 4000, "gibbs")


@pytest.fixture(scope="module")
def unbalanced():
    return mm.Model("Yield ~ Batch", real_table("dyestuff.csv").iloc[1:])


@pytest.fixture
def calls(monkeypatch):
    """Each call of a sampler. The sweep never converges, and NUTS always does."""
    made = []
    draws = mm.fit("Yield ~ Batch", real_table("dyestuff.csv"), rng=1).draws

    def sample(design, priors, engine=None, *, sampler="nuts", backend=None, **options):
        made.append((sampler, backend))
        diagnostics = Diagnostics(STUCK if sampler == "gibbs" else None, backend=backend)
        ran = replace(draws, engine="pymc", sampler=sampler, diagnostics=diagnostics)
        return replace(ran, converged=sampler == "nuts")

    monkeypatch.setattr(mcmc, "sample", sample)
    monkeypatch.setattr(in_passing, "verified", partial(sample, sampler="gibbs"))
    return made


def test_nuts_takes_over_from_a_sweep_that_does_not_converge(unbalanced, calls):
    fit = unbalanced.fit(rng=1)
    assert calls == [("gibbs", None), ("nuts", "auto")] and fit.converged
    assert any("R-hat is 1.500" in note and "NUTS took over" in note for note in fit.notes)


def test_a_sampler_that_is_asked_for_is_not_replaced(unbalanced, calls):
    fit = unbalanced.fit(sampler="gibbs", rng=1)
    assert calls == [("gibbs", None)] and not fit.converged
    assert any("Gibbs sampler did not converge" in note for note in fit.notes)


@pytest.mark.parametrize(
    "options, backend",
    [({"engine": "pymc"}, "auto"), ({"sampler": "nuts"}, "auto"), ({"backend": "pymc"}, "pymc")],
)
def test_these_options_mean_nuts(unbalanced, calls, options, backend):
    assert unbalanced.fit(rng=1, **options).settings["backend"] == backend
    assert calls == [("nuts", backend)]


def test_a_back_end_that_was_not_needed_is_noted():
    fit = mm.fit("Yield ~ Batch", real_table("dyestuff.csv"), backend="pymc", rng=1)
    assert fit.engine == "analytic" and any("was not used" in note for note in fit.notes)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"engine": "analytic"}, "closed form does not apply.*not equally replicated"),
        ({"sampler": "exact"}, "closed form does not apply"),
        ({"engine": "gibbs", "sampler": "nuts"}, "has no NUTS"),
        ({"engine": "gibbs", "backend": "tape"}, "`backend` is for NUTS"),
        ({"backend": "stan"}, "`backend` cannot be 'stan'"),
    ],
)
def test_options_that_cannot_be_met_are_refused(unbalanced, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        unbalanced.fit(**options)


def first_sampler(model):
    return routes.routes_for(model.design, model.priors)[1].module


def test_the_cheaper_sampler_comes_first(unbalanced):
    assert first_sampler(unbalanced) == "gibbs"
    assert first_sampler(mm.Model("y ~ (1|s) + (1|d)", real_table("insteval.csv.gz"))) == "gibbs"
    for name in ("known_errors", "pedigree", "matrix_covariate"):
        assert first_sampler(catalogue()[name].model()) == "marginal"


def test_each_sampler_takes_over_from_the_one_before(calls, monkeypatch):
    stuck = in_passing.verified

    def sample(design, priors, engine, **options):
        name = "gibbs" if engine is gibbs else "metropolis"
        draws = stuck(design, priors, engine, **options)
        return replace(draws, sampler=name, diagnostics=Diagnostics(replace(STUCK, sampler=name)))

    monkeypatch.setattr(in_passing, "verified", sample)
    monkeypatch.setattr(costs, "favours_marginal", lambda design, priors: True)
    fit = mm.fit("Yield ~ Batch", real_table("dyestuff.csv").iloc[1:], rng=1)
    assert [run.sampler for run in fit.draws.diagnostics.abandoned] == ["metropolis", "gibbs"]
    assert fit.sampler == "nuts" and any("run of the marginal engine" in n for n in fit.notes)


def test_a_model_that_no_engine_fits_is_told_why_not(monkeypatch):
    monkeypatch.setattr(mcmc, "MOST_RESPONSES", 2)
    monkeypatch.setattr(marginal.engine, "MOST_RESPONSES", 2)
    with pytest.raises(mm.MmanovaError, match=r"NUTS does not.*Nor does the marginal.*3 responses"):
        mm.fit(". ~ alpha", mm.simulate_one_way(rng=1)[1:], correlation=np.eye(3))

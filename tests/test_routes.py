"""Which engine a fit takes, and what it says of the choice."""

from dataclasses import replace
from functools import partial

import pytest

import mmanova_ppl as mm
from mmanova_ppl import mcmc
from mmanova_ppl.draws import Convergence, Diagnostics
from mmanova_ppl.vouching import in_passing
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

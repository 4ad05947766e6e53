"""The hierarchical prior in closed form. Its two samplers use different conditionals of θ."""

import numpy as np
import pytest
from closed_form import excess_between, scores_between
from layouts import crossing, layout, with_responses

import mmanova_ppl as mm
from support import excess


def hyperparameter_excess(first, second):
    pairs = zip(*(fit.draws.hyperparameters.values() for fit in (first, second)), strict=True)
    return excess(
        scores_between(a[..., j], b[..., j]) for a, b in pairs for j in range(a.shape[-1])
    )


@pytest.mark.parametrize(("name", "d"), [("one-way", 3), ("nested", 2)])
def test_rejection_and_the_sweep_agree(name, d):
    formula, table, options = layout(name, d, spread=0.7)
    model = mm.Model(formula, table, priors="hierarchical", **options)
    exact, gibbs = (
        model.fit(sampler=sampler, draws=8000, rng=seed, levels=False)
        for seed, sampler in enumerate(["exact", "gibbs"])
    )
    assert (exact.sampler, gibbs.sampler) == ("exact", "gibbs")
    assert exact.converged and gibbs.converged
    assert excess_between(gibbs, exact) < 1 and hyperparameter_excess(gibbs, exact) < 1
    assert excess_between(gibbs, mm.fit(formula, table, rng=3, **options)) > 1


def test_a_null_batch_takes_the_sweep_and_converges():
    table = with_responses(crossing(a=12, copy=4), 6, seed=1, spread=0)
    fit = mm.fit(". ~ a", table, priors="hierarchical", rng=1, levels=False)
    assert (fit.engine, fit.sampler, fit.converged) == ("analytic", "gibbs", True)
    assert fit.draws.hyperparameters["a"].shape[:2] == fit.draws.shape


@pytest.mark.parametrize("sampler", ["exact", "gibbs"])
def test_the_draws_follow_a_change_of_units(sampler):
    formula, table, _ = layout("one-way", 2)
    first, second = (
        mm.fit(formula, each, priors="hierarchical", draws=400, rng=1, sampler=sampler)
        for each in (table, table.assign(y1=table.y1 * 1024))
    )
    units = np.outer([1, 1024], [1, 1024])
    np.testing.assert_allclose(first.covariances() * units, second.covariances(), rtol=1e-6)


def test_the_sequential_order_is_refused():
    formula, table, _ = layout("one-way", 2)
    with pytest.raises(mm.MmanovaError, match="inverse-Wishart priors only"):
        mm.fit(formula, table, priors="hierarchical", posterior="sequential")

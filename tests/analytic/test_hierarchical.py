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


@pytest.mark.slow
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


def test_responses_that_cancel_keep_their_small_total():
    rng, table = np.random.default_rng(1), crossing(a=15, copy=15)
    levels = rng.standard_normal((15, 6))
    levels -= 0.6 * levels.mean(axis=1, keepdims=True)
    values = 2 * levels.repeat(15, axis=0) + rng.standard_normal((225, 6))
    table = table[["a"]].assign(**{f"y{j}": column for j, column in enumerate(values.T)})
    fit = mm.fit(". ~ a", table, priors="hierarchical", rng=1, levels=False)
    # The sum alone is one response, whose interval under the default is the classical one.
    alone = mm.fit("y ~ a", table.assign(y=values.sum(axis=1)), rng=2, levels=False)
    low, high = alone.criterion("total").sel(batch="a").quantile([0.1, 0.9])
    assert low < fit.criterion("total").sel(batch="a").median() < high
    assert fit.criterion("trace").sel(batch="a").median() > 2 * high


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

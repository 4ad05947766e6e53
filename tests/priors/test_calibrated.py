import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mmanova_ppl as mm
from mmanova_ppl.priors.families.calibrated import floored_prior
from mmanova_ppl.simulate import one_way_covariances
from support import real_table


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(1, 12), st.sampled_from([0, 1, 1e3]))
def test_it_is_proper_and_follows_the_responses_units_signs_and_order(seed, size, df, strength):
    rng = np.random.default_rng(seed)
    estimates = strength * rng.normal(size=(df, size))
    scatter, noise = estimates.T @ estimates, np.cov(rng.normal(size=(size, 30)))
    prior = floored_prior(scatter, noise, df)
    assert df + prior.df >= size and np.linalg.eigvalsh(prior.scale)[0] > 0
    assert prior.automatic == (df < size)
    change = rng.permutation(np.diag(rng.choice([-1, 1], size) * 10 ** rng.uniform(-6, 6, size)))
    moved = floored_prior(change @ scatter @ change.T, change @ noise @ change.T, df)
    back = np.linalg.inv(change)
    np.testing.assert_allclose(
        back @ moved.scale @ back.T, prior.scale, atol=1e-7 * prior.scale.max()
    )


def test_with_many_levels_it_adds_one_level_of_noise_and_no_more():
    between, within = one_way_covariances(1)
    np.testing.assert_allclose(floored_prior(99 * between, within, 99).scale, within)


def test_with_one_response_it_is_the_default():
    prior = mm.Model("Yield ~ Batch", real_table("dyestuff.csv"), priors="calibrated").priors[
        "Batch"
    ]
    assert (prior.df, prior.scale.item()) == pytest.approx((0, 0))


def test_too_few_levels_are_fitted_and_marked():
    fit = mm.fit(". ~ Species", real_table("iris.csv"), priors="calibrated", draws=200, rng=1)
    assert np.isfinite(fit.criterion("log_determinant")).all()
    assert "rests on the prior" in repr(fit.summary())
    assert any("from these data" in note for note in fit.notes)

"""The compiled steps against the prior as it is stated, by importance sampling."""

import numpy as np
import pytest
from scipy import special, stats

from mmanova_ppl.priors import Hierarchical, hyperparameters
from mmanova_ppl.priors.hyperposterior import log_gamma
from support import PROBABILITIES, excess, quantile_scores

NOISE = np.array([[0.04, 0.3], [0.3, 9.0]])
PRIOR = Hierarchical(NOISE, 5)
TOTAL = np.array([[0.5, -2.0], [-2.0, 40.0]])
DF, PROPOSALS = 5, 500_000


def log_prior(theta):
    """As the manual states it, on the scale of θ."""
    mu, log_spread, strength, common = np.moveaxis(theta[..., :4], -1, 0)
    tilt, length = 0.75 * 5 / 2 - 0.6, (theta[..., -2:] ** 2).sum(axis=-1)
    return (
        2 * mu
        - (1 - tilt / 2) * np.logaddexp(0, 2 * mu + 2.6)
        + stats.halfnorm.logpdf(np.exp(log_spread), scale=0.5)
        + log_spread
        + stats.logistic.logpdf(strength)
        + stats.norm.logpdf(6 * common, 7, 6)
        + stats.norm.logpdf(theta[..., 4:]).sum(axis=-1)
        + 4 * np.log((length + 0.02) / (length + 0.3))
    )


def proposals(rng):
    """θ, and the log of its prior density over that of the proposal.

    The weights must not have a long tail, or their effective number misstates the error. The tilt
    favours a large μ with a large s and negative z, so those are proposed more widely.
    """
    theta, logs = np.empty((PROPOSALS, PRIOR.n_coordinates)), np.zeros(PROPOSALS)

    def draw(place, distribution):
        theta[:, place] = distribution.rvs(PROPOSALS, random_state=rng)
        logs[:] -= distribution.logpdf(theta[:, place])

    draw(1, stats.gumbel_l(-0.5, 1))
    draw(2, stats.logistic())
    for place in (3, 4, 7, 8):
        draw(place, stats.norm(-0.2 if place < 5 else 0, 1.05))
    spread = np.exp(theta[:, 1])
    for place in (5, 6):
        draw(place, stats.norm(-0.6 * spread, 1.05))
    # The data fix the mean of log t_j, given c and g.
    shape = np.log1p(np.exp(6 * theta[:, 3]) / 2 + np.exp(0.8 + 2.4 * theta[:, 4]) / 4)
    draw(0, stats.t(3, 1 - spread * theta[:, 5:7].mean(axis=1) - shape / 3, 0.6))
    return theta, logs + log_prior(theta)


@pytest.fixture(scope="module")
def weighted():
    theta, logs = proposals(np.random.default_rng(1))
    scales, dfs = PRIOR.wishart_given(theta)
    base = logs + dfs / 2 * np.linalg.slogdet(scales)[1] - special.multigammaln(dfs / 2, 2)
    traces = np.einsum("nij,ji->n", scales, np.linalg.inv(TOTAL))
    given = base - dfs / 2 * np.linalg.slogdet(2 * TOTAL)[1] - traces / 2
    marginal = base - (dfs + DF) / 2 * np.linalg.slogdet(scales + DF * TOTAL)[1]
    marginal += special.multigammaln((dfs + DF) / 2, 2)
    # A centre so far out that it rounds to a singular one has no weight.
    given, marginal = np.nan_to_num([given, marginal], nan=-np.inf)
    return PRIOR.reported(theta), {"given": given, "marginal": marginal}


@pytest.fixture(scope="module")
def chains():
    rng, root = np.random.default_rng(2), np.linalg.cholesky(TOTAL)
    steps = {
        "given": lambda theta: hyperparameters.update_given(rng, theta, constants, root),
        "marginal": lambda theta: hyperparameters.update_marginal(
            rng, theta, constants, root * DF**0.5, float(DF)
        ),
    }
    constants, found = PRIOR.constants, {}
    for name, step in steps.items():
        theta, states = hyperparameters.start(rng, constants), []
        for _ in range(20_500):
            step(theta)
            states.append(theta.copy())
        found[name] = PRIOR.reported(np.array(states[500:]).reshape(4, 5000, -1))
    return found


def excess_of(draws, values, logs):
    weights = special.softmax(logs)
    points = np.quantile(values, PROBABILITIES, axis=0, weights=weights, method="inverted_cdf")
    size = 1 / (weights**2).sum()
    return excess(quantile_scores(draws[..., j], points[:, j], size) for j in range(len(points.T)))


@pytest.mark.slow
@pytest.mark.parametrize("kind, other", [("given", "marginal"), ("marginal", "given")])
def test_each_step_keeps_its_own_posterior_and_not_the_other(weighted, chains, kind, other):
    values, logs = weighted
    assert excess_of(chains[kind], values, logs[kind]) < 1
    assert excess_of(chains[kind], values, logs[other]) > 1


def test_the_stated_densities_are_those_that_were_sampled():
    theta = np.random.default_rng(3).standard_normal((3, PRIOR.n_coordinates))
    root, gaps = np.empty((2, 2)), []
    for each in theta:
        scale, df = PRIOR.wishart_given(each)
        assert hyperparameters.scale_root(each, PRIOR.constants, root) == pytest.approx(df)
        np.testing.assert_allclose(root @ root.T, scale)
        density = PRIOR.log_density(TOTAL - NOISE, NOISE, theta=each)
        stated = log_prior(each) + stats.invwishart.logpdf(TOTAL, df, scale)
        gaps.append(density + PRIOR.hyper_log_density(each) - stated)
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("d", [2, 3, 6, 7])
def test_the_paired_gamma_function_is_scipys_but_for_a_constant(d):
    dfs = d - 1 + np.array([0.1, 2.5, 300])
    gaps = [log_gamma(df, d) - special.multigammaln(df / 2, d) for df in dfs]
    assert np.ptp(gaps) < 1e-9

"""The compiled steps against the prior as it is stated, by importance sampling."""

import numpy as np
import pytest
from scipy import special, stats

from mmanova_ppl.priors import Hierarchical, hyperparameters
from support import PROBABILITIES, excess, quantile_scores

NOISE = np.array([[0.04, 0.3], [0.3, 9.0]])
PRIOR = Hierarchical(NOISE, 5)
TOTAL = np.array([[0.5, -2.0], [-2.0, 40.0]])
DF, PROPOSALS = 5, 30_000


def proposals(rng):
    """θ from its stated prior, but for μ, whose weight is returned."""
    theta = rng.standard_normal((PROPOSALS, PRIOR.n_coordinates))
    # The posterior of μ has a long tail where s is large, so the proposal needs one too.
    wide = stats.t(3, 0.5, 1)
    theta[:, 0] = wide.rvs(PROPOSALS, rng)
    theta[:, 1] = np.log(0.6 * np.abs(theta[:, 1]))
    theta[:, 2] = rng.logistic(size=PROPOSALS)
    return theta, special.log_expit(2 * theta[:, 0] + 2) - wide.logpdf(theta[:, 0])


@pytest.fixture(scope="module")
def weighted():
    theta, logs = proposals(np.random.default_rng(1))
    scales, dfs = map(np.array, zip(*map(PRIOR.wishart_given, theta), strict=True))
    base = logs + dfs / 2 * np.linalg.slogdet(scales)[1] - special.multigammaln(dfs / 2, 2)
    traces = np.einsum("nij,ji->n", scales, np.linalg.inv(TOTAL))
    given = base - dfs / 2 * np.linalg.slogdet(2 * TOTAL)[1] - traces / 2
    marginal = base - (dfs + DF) / 2 * np.linalg.slogdet(scales + DF * TOTAL)[1]
    marginal += special.multigammaln((dfs + DF) / 2, 2)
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
        stated = special.log_expit(2 * each[0] + 2)
        stated += stats.halfnorm.logpdf(np.exp(each[1]), scale=0.6) + each[1]
        stated += stats.logistic.logpdf(each[2]) + stats.norm.logpdf(each[3:]).sum()
        stated += stats.invwishart.logpdf(TOTAL, df, scale)
        gaps.append(density + PRIOR.hyper_log_density(each) - stated)
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("d", [2, 3, 6, 7])
def test_the_paired_gamma_function_is_scipys_but_for_a_constant(d):
    dfs = d - 1 + np.array([0.1, 2.5, 300])
    gaps = [hyperparameters._log_gamma(df, d) - special.multigammaln(df / 2, d) for df in dfs]
    assert np.ptp(gaps) < 1e-9

"""Every family's density, draws and saved form."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl import priors
from mmanova_ppl.priors.noise import noise_of
from support import PROBABILITIES, excess, quantile_scores, real_table

SCALE = np.array([[2.0, 0.6], [0.6, 1.0]])
PROPER = {
    "inverse-Wishart": mm.InverseWishart(SCALE, 4.0),
    "half-t": mm.HalfT(np.array([1.0, 2.0]), 4.0, 2.0),
}


def test_the_inverse_wishart_is_on_the_total():
    matrices = stats.invwishart.rvs(5, SCALE, 3, np.random.default_rng(1))
    gaps = [
        PROPER["inverse-Wishart"].log_density(each, SCALE / 3)
        - stats.invwishart.logpdf(each + SCALE / 3, 4, SCALE)
        for each in matrices
    ]
    assert np.ptp(gaps) < 1e-10


@pytest.fixture(scope="module")
def grid():
    """Matrices that fill the cone, with the log volume of the entries about each."""
    rng = np.random.default_rng(1)
    logs, correlations = rng.uniform(-6, 4, (12_000, 2)), rng.uniform(-1, 1, 12_000)
    matrices = np.where(np.eye(2), 1, correlations[:, None, None])
    return matrices * np.exp(logs[:, None] + logs[..., None]), 3 * logs.sum(axis=1)


@pytest.mark.parametrize("name", PROPER)
def test_draws_follow_the_density(grid, name):
    def features(matrices):
        return np.stack([matrices[:, 0, 0], matrices[:, 0, 1], np.linalg.det(matrices)], axis=-1)

    matrices, volumes = grid
    weights = np.exp([PROPER[name].log_density(each, 0) for each in matrices] + volumes)
    size = weights.sum() ** 2 / (weights**2).sum()
    points = np.quantile(
        features(matrices), PROBABILITIES, axis=0, weights=weights, method="inverted_cdf"
    )
    for other, prior in PROPER.items():
        drawn = features(prior.draw(8000, np.random.default_rng(2)))[None]
        scores = (quantile_scores(drawn[..., j], points[:, j], size) for j in range(3))
        assert (excess(scores) < 1) == (other == name)


@pytest.mark.parametrize("name", priors.NAMED)
def test_a_named_prior_comes_back_from_its_saved_form(name):
    model = mm.Model(". ~ Species", real_table("iris.csv"), priors=name)
    prior = model.priors["Species"]
    again = priors.FAMILIES[prior.tag].restored(prior.saved())
    assert type(again) is type(prior)
    np.testing.assert_equal(vars(again), vars(prior))


def test_a_lone_half_t_covers_the_residual_and_a_dict_does_not():
    table = real_table("iris.csv")
    assert isinstance(mm.Model(". ~ Species", table, priors="half-t").priors["residual"], mm.HalfT)
    model = mm.Model(". ~ Species", table, priors={"Species": "half-t"})
    assert isinstance(model.priors["residual"], mm.InverseWishart)


def test_the_noise_of_a_nested_batch_holds_the_finer_one():
    design = mm.Model("strength ~ batch/cask", real_table("pastes.csv")).design
    covariances = {"batch:cask": np.array([[9.0]]), "residual": np.array([[12.0]])}
    assert noise_of(design, "batch", covariances).item() == pytest.approx(9 / 3 + 12 / 6)


@dataclass(frozen=True, eq=False)
class Tight(priors.Prior):
    """A family that no engine knows: the variance is gamma with mean 100 and deviation 10."""

    def log_density(self, covariance, noise, xp=np):
        return 99 * xp.log(covariance[0, 0]) - covariance[0, 0]


def test_a_family_of_ones_own_is_sampled_through_its_density():
    fit = mm.fit("Yield ~ Batch", real_table("dyestuff.csv"), priors=Tight(), rng=1)
    variance = fit.criterion("trace").sel(batch="Batch")
    # Six levels, each with a noise of 500, move it by about one.
    assert abs(float(variance.mean()) - 100) < 3 and 9 < float(variance.std()) < 11

import numpy as np
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.checks.calibration import generative
from mmanova_ppl.design import build
from mmanova_ppl.priors import joint
from models import catalogue
from models._tables import layout, with_responses
from support import FALSE_ALARM, PROBABILITIES, excess, quantile_scores

COUNT = 4000


def prior_draws(priors, size=1):
    rng = np.random.default_rng(1)
    table = with_responses(layout(a=4, row=2), rng, size, {})
    model = mm.Model(". ~ a", table.drop(columns="row"), priors=priors)
    return generative.sample_prior(model.design, model.priors, draws=COUNT, rng=rng)


def test_the_restriction_is_joint_and_so_moves_the_residual():
    priors = {"a": mm.InverseWishart(2.0, 4), "residual": mm.InverseWishart(5.0, 5)}
    noise = prior_draws(priors).superpopulation.traces()[..., 1]
    free, total = stats.invgamma(5 / 2, scale=5 / 2), stats.invgamma(4 / 2, scale=2 / 2)
    grid = free.ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = total.sf(grid / 2)
    points = np.interp(PROBABILITIES, weights.cumsum() / weights.sum(), grid)
    assert excess([quantile_scores(noise, points)]) < 1
    assert excess([quantile_scores(noise, free.ppf(PROBABILITIES))]) > 1


def test_half_t_and_lkj():
    priors = {"a": mm.HalfT(2.0, df=4, eta=3), "residual": mm.Diagonal(1.0)}
    batch, noise = np.moveaxis(prior_draws(priors, 3).superpopulation.matrices(), 2, 0)
    deviations = 2 * stats.t(4).ppf((1 + PROBABILITIES) / 2)
    correlation = batch[..., 0, 2] / np.sqrt(batch[..., 0, 0] * batch[..., 2, 2])

    def lkj(eta):
        return quantile_scores(
            correlation, 2 * stats.beta(eta + 0.5, eta + 0.5).ppf(PROBABILITIES) - 1
        )

    assert excess([quantile_scores(np.sqrt(batch[..., 1, 1]), deviations), lkj(3)]) < 1
    assert excess([lkj(2)]) > 1
    assert not noise[..., 0, 1].any()


def test_priors_that_leave_no_room_are_refused(monkeypatch):
    monkeypatch.setattr(joint, "MOST_PROPOSALS", 2000)
    with pytest.raises(mm.MmanovaError, match="almost no room"):
        prior_draws({"a": mm.InverseWishart(1e-6, 50), "residual": mm.InverseWishart(50.0, 50)})


def test_gaps_stay_and_the_likelihood_is_that_of_what_is_observed():
    model = catalogue()["unbalanced_missing"].model()
    rng = np.random.default_rng(1)
    truth, responses = generative.simulate(model.design, model.priors, 1, rng)
    design = build.with_responses(model.design, responses[0])
    gaps = np.isnan(model.design.rows.response_matrix())
    np.testing.assert_array_equal(np.isnan(design.rows.response_matrix()), gaps)

    levels = {name: values[0] for name, values in truth.levels.items()}
    noise = truth.superpopulation.matrices()[0, :, -1]
    means = sum(levels[term.name][0, design.row_levels(term)] for term in design.terms)
    expected = sum(
        stats.multivariate_normal(mean[seen], noise[0][np.ix_(seen, seen)]).logpdf(row[seen])
        for row, mean, seen in zip(responses[0], means, ~gaps, strict=True)
    )
    assert generative.log_likelihood(design, truth) == pytest.approx([expected])


@pytest.mark.parametrize("name", ["matrix_covariate", "relationship", "normal_prior"])
def test_simulated_tables_follow_the_model_as_written_out(name):
    """Whitened by the covariance that the catalogue's own matrices imply, they are normal."""
    entry = catalogue()[name]
    written, design = entry.reference(entry.table()), entry.model().design
    priors = {**entry.model().priors, **dict.fromkeys(design.super_names, mm.HalfT(np.ones(2)))}
    truth, responses = generative.simulate(design, priors, 300, np.random.default_rng(1))
    size = responses[0].size

    def stacked(effects):
        whole = effects * np.eye(2)[:, None] if effects.shape[1] == 1 else effects
        return whole.reshape(size, -1)

    flat = np.hstack([np.zeros((size, 1)), *map(stacked, written.flat)])
    contrasts = np.linalg.svd(flat)[0][:, np.linalg.matrix_rank(flat) :]
    squares = []
    for y, covariances in zip(responses, truth.superpopulation.matrices()[0], strict=True):
        y, effects = y.ravel(), [*map(stacked, written.batches.values()), np.eye(size)]
        parts = list(zip(effects, covariances, strict=True))
        for effect, mean, covariance in written.normal:
            y = y - stacked(effect) @ mean
            parts.append((stacked(effect), covariance))
        roots = [
            (z.reshape(size, -1, 2) @ np.linalg.cholesky(c)).reshape(size, -1) for z, c in parts
        ]
        root, y = contrasts.T @ np.hstack(roots), contrasts.T @ y
        squares.append(y @ np.linalg.solve(root @ root.T, y))
    assert stats.kstest(squares, stats.chi2(contrasts.shape[1]).cdf).pvalue > FALSE_ALARM

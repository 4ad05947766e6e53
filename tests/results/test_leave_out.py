"""The log-likelihood of a whole level, against dense normal densities and against refitting."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.support.compat import load_arviz
from support import real_table


def by_level(fit, name):
    return fit.to_arviz(log_likelihood=name).log_likelihood["y"]


def test_it_is_the_dense_density_with_slopes_weights_gaps_and_a_crossed_batch():
    rng = np.random.default_rng(1)
    g, h = np.repeat(list("abcdefgh"), 6), np.tile(list("uvwxyz"), 8)
    table = pd.DataFrame({"g": g, "h": h, "x": np.tile(np.arange(6) - 2.5, 8)})
    table["x"] = rng.permutation(table["x"])
    table["w"] = rng.uniform(0.5, 2, 48)
    table[["y1", "y2"]] = rng.normal(size=(48, 2)) + np.repeat(rng.normal(size=(8, 2)), 6, axis=0)
    table.loc[[7, 9], "y2"] = np.nan
    formula = "y1 + y2 ~ x + (x|g) + (1|h)"
    fit = mm.fit(formula, table, weights="w", priors="half-t", engine="gibbs", draws=40, rng=1)
    found = by_level(fit, "g")
    assert found.dims == ("chain", "draw", "level") and list(found["level"]) == list("abcdefgh")

    rows, means = g == "b", fit.predict(error=False, without="g").to_numpy()[2, 5]
    z = np.kron(np.column_stack([np.ones(6), table["x"][rows]]), np.eye(2))
    errors = np.kron(np.diag(1 / table["w"][rows]), fit.draws.covariance("residual")[2, 5])
    covariance = z @ fit.draws.covariance("g + g:x")[2, 5] @ z.T + errors
    left = (table[["y1", "y2"]].to_numpy() - means)[rows].ravel()
    seen = ~np.isnan(left)
    expected = stats.multivariate_normal.logpdf(left[seen], cov=covariance[np.ix_(seen, seen)])
    assert float(found.sel(level="b")[2, 5]) == pytest.approx(expected)


def test_a_related_level_is_predicted_from_the_others():
    rng, labels = np.random.default_rng(2), list("abcdefgh")
    kinship = pd.DataFrame(0.7 ** np.abs(np.subtract.outer(range(8), range(8))), labels, labels)
    table = pd.DataFrame({"g": np.repeat(labels, 3), "y": rng.normal(size=24)})
    fit = mm.fit("y ~ g", table, relationship={"g": kinship}, engine="marginal", draws=40, rng=1)
    levels, (batch, error) = fit.draws.levels["g"][1, 3, :, 0], fit.variances()[1, 3, :, 0].values
    mean = fit.draws.levels["Intercept"][1, 3].item() + 0.7 * levels[1]
    covariance = batch * (1 - 0.7**2) + error * np.eye(3)
    expected = stats.multivariate_normal.logpdf(table["y"][:3] - mean, cov=covariance)
    assert float(by_level(fit, "g")[1, 3, 0]) == pytest.approx(expected)


@pytest.mark.slow
def test_loo_gives_what_a_fit_without_that_level_predicts():
    table = real_table("pastes.csv")
    options = {"priors": mm.HalfT(scale=3.0), "engine": "marginal", "rng": 1}
    whole = mm.fit("strength ~ batch/cask", table, **options)
    idata = whole.to_arviz(log_likelihood="batch")
    assert np.isfinite(np.asarray(load_arviz().loo(idata, pointwise=True).pareto_k)).all()
    inverses = np.exp(-idata.log_likelihood["y"].sel(level="B").to_numpy())

    rows = table["batch"] == "B"
    rest = mm.fit("strength ~ batch/cask", table[~rows], **options)
    casks = np.equal.outer(*[table["cask"][rows].to_numpy()] * 2)
    parts = np.array([np.ones((6, 6)), casks, np.eye(6)])
    covariances = np.tensordot(rest.variances().to_numpy().reshape(-1, 3), parts, 1)
    left = table["strength"][rows].to_numpy() - rest.coefficients().to_numpy().reshape(-1, 1)
    squares = (left * np.linalg.solve(covariances, left[..., None])[..., 0]).sum(axis=1)
    densities = np.exp(-(squares + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2)
    # Each fit has at least 1,000 effective draws.
    error = np.hypot(*(each.std() / each.mean() for each in (inverses, densities))) / np.sqrt(1000)
    assert abs(np.log(inverses.mean() * densities.mean())) < 4 * error
    given = np.exp(
        -whole.to_arviz(log_likelihood=True).log_likelihood["y"][..., rows.values].sum("row")
    )
    assert abs(np.log(float(given.median()) * densities.mean())) > 4 * error


@pytest.mark.parametrize(
    "options, name, message",
    [
        ({}, "Worker", 'sums to zero over the levels of `Worker`.*interactions="free"'),
        ({"fixed": "Machine"}, "Machine", "sums to zero|`Machine` is fixed"),
        ({}, "Wroker", "Worker"),
    ],
)
def test_a_level_that_cannot_be_left_out_is_refused(options, name, message):
    fit = mm.fit(
        "score ~ C(Worker)*Machine", real_table("machines.csv"), draws=20, rng=1, **options
    )
    with pytest.raises(mm.MmanovaError, match=message):
        fit.to_arviz(log_likelihood=name)


def test_a_zero_sum_within_each_level_is_part_of_its_covariance():
    table = real_table("machines.csv")
    fit = mm.fit("score ~ C(Worker)*Machine", table, fixed="Machine", draws=20, rng=1)
    rows = (table["Worker"] == 1).to_numpy()
    left = table["score"].to_numpy() - fit.predict(error=False, without="Worker")[0, 3, :, 0].values
    worker, both, error = fit.variances()[0, 3, :, 0].values
    same = np.equal.outer(*[table["Machine"][rows].to_numpy()] * 2)
    covariance = worker + both * (same - 1 / 3) + error * np.eye(9)
    expected = stats.multivariate_normal.logpdf(left[rows], cov=covariance)
    assert float(by_level(fit, "Worker")[0, 3, 0]) == pytest.approx(expected)

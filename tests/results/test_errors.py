"""Residual groups, weights and known errors, in every result."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.design.rows.typical import typical
from mmanova_ppl.results.display.report import page
from mmanova_ppl.results.predict.adequacy import log_likelihood
from mmanova_ppl.results.sources import contributions
from support import excess

DRAWS = 1000


@pytest.fixture(scope="module")
def table():
    """Simulated means of `n` rows, noisier in one group, with standard errors and a gap."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"g": np.arange(12).repeat(6), "sex": list("ffm") * 24})
    table["n"], table["se"] = rng.integers(1, 9, 72), rng.uniform(0.3, 1, 72)
    spread = np.where(table["sex"] == "m", 6, 2) / np.sqrt(table["n"].to_numpy())
    errors = rng.normal(size=(72, 2)) @ np.array([[1, 0.6], [0, 0.8]]) * spread[:, None]
    table[["y", "z"]] = errors + 2 * rng.normal(size=(12, 2)).repeat(6, axis=0)
    table["y"] += table["se"] * rng.normal(size=72)
    table.loc[3, "z"] = np.nan
    return table


def fitted(table, **options):
    options |= {"residual_by": "sex", "weights": "n", "standardize": True}
    return mm.fit("y + z ~ C(g)", table, draws=DRAWS, rng=1, **options)


@pytest.fixture(scope="module")
def fit(table):
    return fitted(table, known_error={"y": "se"})


def row_covariances(fit, rows):
    """Σ_ε / n and V, (chain, draw, row, 2, 2) and (row, 2, 2), in the table's units."""
    own = fit.covariances().sel(batch=[f"residual[{sex}]" for sex in rows["sex"]]).to_numpy()
    own = own * np.outer(*[fit.design.scales] * 2) / rows["n"].to_numpy()[:, None, None]
    return own, rows["se"].to_numpy()[:, None, None] ** 2 * np.diag([1, 0])


def normal_scores(errors, covariances):
    """Scores of the first two moments of errors that are whitened by their supposed covariances."""
    white = np.linalg.solve(np.linalg.cholesky(covariances), errors[..., None])
    squares = (white * white.mT).mean(axis=(0, 1)) - np.eye(errors.shape[-1])
    scale = np.sqrt(DRAWS / (1 + np.eye(errors.shape[-1])))
    return [white.mean(axis=(0, 1)) * np.sqrt(DRAWS), squares * scale]


@pytest.mark.parametrize("known", [True, False])
def test_the_log_likelihood_has_each_row_s_own_covariance(fit, table, known):
    if not known:
        design = fit.design.with_residual(known=None)
        fit, table = mm.Fit(design, fit.priors, fit.draws), table.assign(se=0)
    own, error = row_covariances(fit, table)
    means, found = fit.predict(error=False)[1, 7].to_numpy(), log_likelihood(fit.design, fit.draws)
    for row, values in enumerate(table[["y", "z"]].to_numpy()):
        seen = ~np.isnan(values)
        covariance = (own[1, 7, row] + error[row])[np.ix_(seen, seen)]
        expected = stats.multivariate_normal(means[row, seen], covariance).logpdf(values[seen])
        assert float(found[1, 7, row]) == pytest.approx(expected)


def test_new_rows_get_their_own_errors(fit):
    rows = pd.DataFrame({"g": 0, "sex": list("mff"), "n": [1, 1, 50], "se": [0, 0, 3.0]})
    errors = (fit.predict(rows, rng=1) - fit.predict(rows, error=False)).to_numpy()
    own, known = row_covariances(fit, rows)
    assert excess(normal_scores(errors, own + known)) < 1
    assert excess(normal_scores(errors, own)) > 1
    notes = fit.predict({"g": 0, "sex": "f"}).attrs["notes"]
    assert "weight one" in notes
    assert "true values" in notes
    for row, message in [({}, "differs by `sex`"), ({"sex": "f", "n": -1}, "positive number")]:
        with pytest.raises(mm.MmanovaError, match=message):
            fit.predict({"g": 0, **row})


def test_each_row_is_shrunk_by_its_own_error(fit, table):
    found = fit.shrunken_estimates(rng=1).to_numpy()
    complete = table["z"].notna().to_numpy()
    own, known = row_covariances(fit, table[complete])
    means = fit.predict(error=False).to_numpy()[:, :, complete]
    observed = table.loc[complete, ["y", "z"]].to_numpy()
    gain = own @ np.linalg.inv(own + known)
    gaps = found[:, :, complete] - means - (gain @ (observed - means)[..., None])[..., 0]
    assert excess(normal_scores(gaps[..., :1], (own - gain @ own)[..., :1, :1])) < 1
    assert excess(normal_scores((found[:, :, complete] - observed)[..., :1], known[:, :1, :1])) > 1
    # A response with no known error is its own estimate, unless it is missing.
    assert np.abs(found[:, :, complete, 1] - observed[:, 1]).max() < 1e-6
    assert found[:, :, 3, 1].std() > 0.1


def test_shares_count_the_errors_of_a_typical_row(fit, table):
    rows = table.assign(n=table.groupby("sex")["n"].transform(lambda n: typical(n.to_numpy())))
    own, known = row_covariances(fit, rows.assign(se=typical(table["se"].to_numpy() ** 2) ** 0.5))
    parts = contributions(fit.design, fit.draws, "super")
    assert list(parts) == ["g", "known error", "residual"]
    scales = fit.design.scales**2
    np.testing.assert_allclose(parts["residual"] * scales, np.einsum("...nii->...i", own) / 72)
    np.testing.assert_allclose(parts["known error"][0, 0] * scales, known[0].diagonal())


def test_groups_are_shown_but_do_not_compete_with_their_mean(fit):
    text = " ".join(str(fit).split())
    assert "known errors aside" in text
    assert "`residual[" not in text.partition("Trace of each")[0]
    assert "residual[m] 24" in text
    assert "known error" in page(fit)
    assert 'residual_by="sex"' not in str(fit.predictive_check(draws=200, rng=1))


def test_rows_without_known_errors_have_nothing_to_shrink(climate):
    with pytest.raises(mm.MmanovaError, match="known_error"):
        climate.shrunken_estimates()

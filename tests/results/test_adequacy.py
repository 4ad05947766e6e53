"""The pointwise log-likelihood and posterior predictive checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.results.predict import adequacy


def test_the_log_likelihood_is_each_row_s_density_in_its_own_units(gappy, gappy_table):
    found = adequacy.log_likelihood(gappy.design, gappy.draws)[1, 7]
    means, scales = gappy.predict(error=False)[1, 7].to_numpy(), gappy.design.scales
    covariance = gappy.covariances().sel(batch="residual")[1, 7].to_numpy() * np.outer(
        scales, scales
    )
    for row, values in enumerate(gappy_table[["y", "z"]].to_numpy()):
        seen = ~np.isnan(values)
        normal = stats.multivariate_normal(means[row, seen], covariance[np.ix_(seen, seen)])
        assert float(found[row]) == pytest.approx(normal.logpdf(values[seen]))


def test_the_log_likelihood_with_a_known_correlation(wide):
    mean = wide.predict(error=False, draws=4)[0, 0, 5].to_numpy()
    variance = float(wide.standard_deviations().sel(batch="residual")[0, 0, 0]) ** 2
    errors = wide.design.rows.response_matrix()[5] - mean
    expected = stats.norm.logpdf(errors[0], scale=np.sqrt(variance))
    expected += stats.norm.logpdf(errors[1:], errors[:-1] / 2, np.sqrt(0.75 * variance)).sum()
    assert float(adequacy.log_likelihood(wide.design, wide.draws)[0, 0, 5]) == pytest.approx(
        expected
    )


def test_loo_matches_the_exact_leave_one_out_density():
    import arviz as az

    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40)})
    design, exact = np.column_stack([np.ones(40), table["x"]]), 0.0
    for row in range(40):
        x, y = np.delete(design, row, axis=0), np.delete(table["y"].to_numpy(), row)
        slope, (scatter,), *_ = np.linalg.lstsq(x, y)
        spread = np.sqrt(scatter / 37 * (1 + design[row] @ np.linalg.solve(x.T @ x, design[row])))
        exact += stats.t.logpdf(table["y"][row], 37, design[row] @ slope, spread)
    fit = mm.fit("y ~ x", table, rng=1)
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True, rng=1)
    loo = az.loo(data)
    draws = data["log_likelihood"]["y"].to_numpy().reshape(-1, 40)
    weights = np.exp(-draws) / np.exp(-draws).mean(axis=0)
    error = weights.sum(axis=1).std() / np.sqrt(len(draws))
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 3.3 * error
    assert abs(np.log(np.exp(draws).mean(axis=0)).sum() - exact) > 3.3 * error
    assert data["posterior_predictive"]["y"].shape[2:] == data["observed_data"]["y"].shape
    assert "log_likelihood" not in fit.tree


@pytest.mark.parametrize(
    ("errors", "statistic"),
    [
        (lambda rng, group: rng.exponential(size=600), "skewness"),
        (lambda rng, group: rng.standard_t(3, size=600), "kurtosis"),
        (lambda rng, group: rng.normal(size=600) * (1 + group % 2), "unequal spread by g"),
        (lambda rng, group: rng.normal(size=600) * (1 + group / 4), "spread with the mean"),
        (lambda rng, group: rng.normal(size=600), None),
    ],
)
def test_each_check_finds_its_own_fault(errors, statistic):
    group = np.arange(10).repeat(60)
    table = pd.DataFrame({"g": group, "y": group + errors(np.random.default_rng(1), group)})
    check = mm.fit("y ~ C(g)", table, draws=400, rng=1).predictive_check(rng=1)
    chances = check["p"]
    if statistic in (None, "unequal spread by g"):
        assert ('residual_by="g"' in str(check)) == bool(statistic)
    if statistic is None:
        assert chances.between(0.0025, 0.9975).all()
    else:
        assert chances[statistic, "y"] < 0.0025


def test_a_statistic_of_the_user_s_sees_the_table_s_units_and_gaps(gappy, gappy_table):
    table = gappy.predictive_check(lambda y: np.nanmax(y, axis=0), rng=1)
    np.testing.assert_allclose(table["observed"], gappy_table[["y", "z"]].max())
    assert (table["q2.5"] < table["observed"]).all()
    assert (table["observed"] < table["q97.5"]).all()
    gaps = gappy.predictive_check(lambda y: np.isnan(y).sum(), draws=8, rng=1)
    assert gaps.loc["lambda", "all"].tolist() == [3, 3, 3, 3, 0.5]
    with pytest.raises(mm.MmanovaError, match="never NaN"):
        gappy.predictive_check(np.max, draws=8)
    assert np.isfinite(gappy.predictive_check(draws=8, rng=1)).all(axis=None)


def test_loo_pit_takes_one_response_and_loo_whole_rows():
    import arviz as az
    from matplotlib import pyplot

    table = mm.simulate_one_way(levels=20, replicates=10, rng=1)
    fit = mm.fit("y1 + y2 ~ alpha", table, draws=1000, rng=1)
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True, response="y2", rng=1)
    whole = fit.to_arviz(log_likelihood=True)["log_likelihood"]["y"]
    assert whole.dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(data["log_likelihood"]["y"], whole)
    np.testing.assert_array_equal(data["observed_data"]["y"], table["y2"])
    assert az.loo(data).n_data_points == 200
    named = {"y": "y"} if az.__version__.startswith("0.") else {}
    found = az.loo_pit(data, **named)
    assert stats.kstest(np.ravel(found if named else found["y"]), "uniform").pvalue > 0.001
    az.plot_loo_pit(data, **named)
    pyplot.close("all")
    for group in ("posterior", "observed_data", "log_likelihood", "posterior_predictive"):
        assert pd.Timestamp(data[group].attrs["created_at"]).tzinfo is not None


def test_one_response_leaves_out_the_rows_that_lack_it(gappy, gappy_table):
    data = gappy.to_arviz(log_likelihood=True, posterior_predictive=True, response="y")
    for group in ("observed_data", "log_likelihood", "posterior_predictive"):
        assert list(data[group]["y"]["row"]) == list(gappy_table["y"].dropna().index)

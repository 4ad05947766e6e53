"""Shares at a covariate's value, and coefficients, against single fits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.maps import fitting
from mmanova_ppl.results.sources import as_shares, contributions_at
from support import excess, quantile_scores

FORMULA = "tas ~ model*decade + scenario*decade"
DECADES = [2010, 2050]


@pytest.fixture(scope="module")
def data():
    tables = [mm.simulate_climate(6, 3, 6, rng=seed) for seed in range(3)]
    points = [table.set_index(["model", "scenario", "decade"]).to_xarray() for table in tables]
    return xr.concat(points, "site")[["tas"]]


def scores(draws, points):
    """A point that needs the Gibbs sampler has about a third as many effective draws."""
    flat = draws.reshape(*draws.shape[:2], -1)
    return [
        quantile_scores(flat[..., i], each, 1000) for i, each in enumerate(points.reshape(-1, 5))
    ]


@pytest.mark.parametrize(
    "fixed, population, gaps",
    [
        ((), "finite", False),
        (["scenario", "scenario:decade"], "super", False),
        pytest.param(["scenario"], "finite", True, marks=pytest.mark.slow),
    ],
)
def test_a_point_has_its_own_fit_s_shares_criteria_and_coefficients(data, fixed, population, gaps):
    data = data.isel(site=[0, 1]).copy(deep=True)
    if gaps:
        data["tas"].values[:, :2, 0, :3] = np.nan
    options = {"fixed": fixed, "draws": 3000}
    result = mm.fit_map(FORMULA, data, at={"decade": DECADES}, shares=population, rng=1, **options)
    engine = "gibbs" if gaps else "analytic"
    fit = mm.fit(FORMULA, data.isel(site=1), engine=engine, rng=2, **options)
    at = {"decade": np.array(DECADES, dtype=float)}
    parts = contributions_at(fit.design, fit.draws, population, at, [0])
    traces = fit.criterion("trace", population, at={"decade": 2050})
    chosen = {"population": population, "criterion": "trace", "batch": traces["batch"]}
    coefficients = fit.coefficients()
    assert list(result["term"]) == list(parts)
    assert list(result["coefficient"].values) == list(coefficients["coefficient"].values)
    for draws, points in (
        (as_shares(parts), result["shares"]),
        (traces.values, result["criteria"].sel(decade=2050, **chosen)),
        (coefficients.values, result["coefficients"]),
    ):
        assert excess(scores(draws, points.isel(site=1).values)) < 1
        assert excess(scores(draws, points.isel(site=0).values)) > 1


def test_the_intercept_is_the_population_s_without_level_draws(data):
    found = mm.fit_map("tas ~ model", data.isel(site=[0]), over="site", draws=3000, rng=1)
    fit = mm.fit("tas ~ model", data.isel(site=0), rng=2)
    assert excess(scores(fit.coefficients().values, found["coefficients"].values)) < 1
    assert excess(scores(fit.levels("Intercept").values, found["coefficients"].values)) > 1


def test_chunks_change_no_number_and_one_value_adds_no_dim(data, tmp_path):
    options = {"fixed": "scenario", "draws": 50, "rng": 1}
    both = mm.fit_map(FORMULA, data, at={"decade": DECADES}, **options)
    assert both["shares"].dims == ("decade", "term", "response", "quantile", "site")
    one = mm.fit_map(FORMULA, data.chunk(site=1), at={"decade": 2050}, **options)
    xr.testing.assert_equal(one.compute(scheduler="synchronous"), both.sel(decade=2050))
    both.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")


def test_at_takes_dates_and_several_covariates(data):
    dated = data.assign_coords(decade=pd.date_range("2000", periods=6, freq="10YS"))
    days = dated.assign_coords(decade=dated["decade"].values.astype("datetime64[D]").astype(int))
    by_date = mm.fit_map(FORMULA, dated, at={"decade": "2030-01-01"}, draws=8, rng=1)
    by_day = mm.fit_map(FORMULA, days, at={"decade": 21915}, draws=8, rng=1)
    np.testing.assert_allclose(by_date["shares"], by_day["shares"])
    forced = data.assign_coords(x=("decade", [1, -1, 0, 0, -1, 1]))
    at = {"decade": DECADES, "x": [0, 1]}
    result = mm.fit_map("tas ~ model*decade + model*x", forced, over="site", at=at, draws=8, rng=1)
    assert (result["decade"].dims, list(result["x"])) == (("at",), [0, 1])


def test_coefficients_are_never_given_against_another_reference(data):
    data = data.copy(deep=True)
    data["tas"].values[1, :, 0] = data["tas"].values[2, :, 2] = np.nan
    result = mm.fit_map("tas ~ model + scenario + decade", data, fixed="scenario", draws=8, rng=1)
    known = result["coefficients"].notnull().all(["response", "quantile"])
    assert list(known.sum("coefficient")) == [4, 0, 3]
    assert result["shares"].notnull().all()


def test_coefficients_can_be_left_out(data, monkeypatch):
    options = {"fixed": "scenario", "draws": 8}
    assert "coefficients" not in mm.fit_map(FORMULA, data, coefficients=False, **options)
    monkeypatch.setattr(fitting, "MODEST_LEVEL_BYTES", 100)
    assert "coefficients=True" in mm.fit_map(FORMULA, data, **options).attrs["notes"]
    assert "coefficients" in mm.fit_map(FORMULA, data, coefficients=True, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"at": {"decades": 2050}}, "Did you mean `decade`"),
        ({"at": {"decade": np.nan}}, "not finite"),
        ({"at": 2050}, "maps covariates to values"),
        ({"seed": 1}, "Give the seed as `rng`"),
        ({"draw": 1}, "Did you mean `draws`"),
    ],
)
def test_bad_options_are_refused_before_anything_is_computed(data, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.fit_map(FORMULA, data.chunk(site=1), **options)

from functools import cache

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mmanova_ppl as mm
from mmanova_ppl.maps.points import Flag
from support import excess, quantile_scores, reference_path

FORMULA = "tas + pr ~ model*scenario + decade + I(decade**2) + model:decade + scenario:decade"


@cache
def ensemble():
    tables = [mm.simulate_climate(5, 3, 4, rng=seed) for seed in range(12)]
    points = [table.set_index(["model", "scenario", "decade"]).to_xarray() for table in tables]
    rows = [xr.concat(points[start : start + 4], "lon") for start in (0, 4, 8)]
    return xr.concat(rows, "lat").assign_coords(lat=[-30.0, 0, 30], lon=[0.0, 90, 180, 270])


@cache
def mapped():
    return mm.fit_map(FORMULA, ensemble(), draws=100, rng=1)


def scores_against(point, fit, draws):
    for population in ("super", "finite"):
        for criterion in ("log_determinant", "total", "trace"):
            drawn = fit.criterion(criterion, population)
            for batch in drawn.batch.values:
                points = point["criteria"].sel(
                    population=population, batch=batch, criterion=criterion
                )
                if np.isfinite(drawn.sel(batch=batch)).all():
                    yield quantile_scores(drawn.sel(batch=batch), points, draws)
                else:
                    assert (points == -np.inf).all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("log(tas) + pr ~ model/scenario + decade", {"priors": "calibrated"}),
        ("tas ~ model*scenario", {"fixed": "scenario", "interactions": "free"}),
        ("tas + pr ~ model + decade", {"priors": {"model": mm.InverseWishart(0.5, 3)}}),
    ],
)
def test_a_point_has_the_posterior_of_its_own_fit(formula, options):
    data = ensemble().isel(lat=0, lon=[0, 1])
    result = mm.fit_map(formula, data, over="lon", draws=4000, rng=1, **options)
    fit = mm.fit(formula, data.isel(lon=1), rng=2, levels=False, **options)
    # A point that needs the Gibbs sampler has about a third as many effective draws.
    assert excess(scores_against(result.isel(lon=1), fit, 1300)) < 1
    assert excess(scores_against(result.isel(lon=0), fit, 1300)) > 1
    shares = result["shares"].isel(lon=1).to_series().unstack("quantile")
    medians = fit.shares()["q50"]
    np.testing.assert_allclose(shares.loc[medians.index, 0.5], medians, atol=0.02, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("priors", ["default", "hierarchical"])
def test_unbalanced_points_are_fitted_whatever_their_gaps_and_chunks(priors):
    data = ensemble().isel(lat=0, lon=[0, 1, 2]).copy(deep=True)
    for name in ("tas", "pr"):
        data[name].values[:, 0, 0] = np.nan
    data["pr"].values[1, 2, 1, 1:] = np.nan
    formula, options = "tas + pr ~ model + scenario + decade", {"priors": priors, "draws": 4000}
    result = mm.fit_map(formula, data, rng=1, **options)
    assert (result["flag"] == Flag.OK).all() and list(result["gaps"]) == [8, 11, 8]
    fit = mm.fit(formula, data.isel(lon=1), engine="gibbs", rng=2, **options)
    assert excess(scores_against(result.isel(lon=1), fit, 1000)) < 1
    assert excess(scores_against(result.isel(lon=0), fit, 1000)) > 1
    lazy = mm.fit_map(formula, data.chunk(lon=1), rng=1, **options)
    assert lazy["criteria"].chunks
    xr.testing.assert_equal(lazy.compute(), result)


def test_the_quebec_grid_has_runs_of_unequal_length():
    grid = xr.load_dataset(reference_path("data", "bccaq_quebec_tg.nc"))
    result = mm.fit_map("tg_mean ~ model*year", grid.isel(lat=[5, 6], lon=[7, 8]), rng=1)
    assert (result["flag"] == Flag.OK).all() and (result["gaps"] > 0).all()
    assert (result["shares"].sel(quantile=0.5).idxmax("term") == "year").all()


def test_too_few_levels_take_the_default_prior_from_each_points_own_noise():
    data = ensemble().isel(lat=0, lon=[0], scenario=[0, 1])
    result = mm.fit_map(FORMULA, data * 1e-3, shares="super", draws=4000, rng=1)
    fit = mm.fit(FORMULA, data.isel(lon=0) * 1e-3, rng=2, levels=False)
    assert excess(scores_against(result.isel(lon=0), fit, 1300)) < 1
    assert (
        "rests on a default prior" in result.attrs["notes"] and "singular" in result.attrs["notes"]
    )
    medians = fit.shares("super")["q50"]
    found = result["shares"].isel(lon=0).sel(quantile=0.5).to_series()
    np.testing.assert_allclose(found[medians.index], medians, atol=0.04)


def test_the_result_is_labelled_and_can_be_saved(tmp_path):
    result = mapped()
    assert result["criteria"].dims == ("population", "batch", "criterion", "quantile", "lat", "lon")
    assert result["lon"].equals(ensemble()["lon"]) and (result["flag"] == Flag.OK).all()
    logs, plain = (result["criteria"].sel(criterion=c) for c in ("log_determinant", "determinant"))
    np.testing.assert_allclose(np.exp(logs), plain)
    result.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "map.nc", engine="h5netcdf"), result)


def test_bad_points_are_flagged_and_change_no_other():
    data = ensemble().copy(deep=True)
    tas, pr = data["tas"].values, data["pr"].values
    tas[0, 0] = pr[0, 0] = np.nan
    pr[0, 1] = 0.1
    tas[0, 2, 1:] = np.nan
    tas[0, 2, :, 1:] = np.nan
    pr[0, 3] = 2 * tas[0, 3]
    tas[1, 0] = tas[1, 0, :, :1, :1]
    tas[1, 1, 0, 0, 0] = np.inf
    result = mm.fit_map(FORMULA, data, draws=100, rng=1)
    meanings = np.array(result["flag"].attrs["flag_meanings"].split())
    expected = ["missing", "constant", "unbalanced", "singular", "singular", "out_of_range"]
    assert list(meanings[result["flag"].values.ravel()]) == expected + ["ok"] * 6
    good = result["flag"] == 0
    for name in ("criteria", "shares", "coefficients"):
        xr.testing.assert_equal(result[name], mapped()[name].where(good))
    assert (mm.fit_map(FORMULA, data * np.nan)["flag"] == Flag.MISSING).all()


@settings(derandomize=True, max_examples=4, deadline=None)
@given(st.integers(1, 3), st.integers(1, 4), st.integers(1, 5), st.permutations(range(5)))
def test_any_chunking_and_order_of_dims_gives_the_same_numbers(lat, lon, model, order):
    data = ensemble().transpose(*np.array(list(ensemble()["tas"].dims))[order].tolist())
    chunked = data.assign(tas=data["tas"].chunk(lat=lat, lon=lon, model=model))
    result = mm.fit_map(FORMULA, chunked, draws=100, rng=1).compute(scheduler="synchronous")
    xr.testing.assert_equal(result.transpose(..., "lat", "lon"), mapped())


def test_a_huge_map_stays_lazy_with_bounded_chunks():
    def refuse(*_, **__):
        raise AssertionError("computed")

    sizes = {"model": 15, "scenario": 3, "decade": 9, "lat": 720, "lon": 1440}
    values = dask.array.zeros(tuple(sizes.values()), chunks=(1, 1, 9, -1, -1))
    data = xr.Dataset({"tas": (list(sizes), values)})
    with dask.config.set({"scheduler": refuse, "array.chunk-size": "100MB"}):
        result = mm.fit_map("tas ~ C(model)*C(scenario) + decade", data)
    assert np.prod(result["flag"].data.chunksize) * 405 * 8 <= 100e6


@pytest.mark.slow
def test_a_local_cluster_gives_the_same_numbers():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        result = mm.fit_map(FORMULA, ensemble().chunk(lat=1, lon=2), draws=100, rng=1).compute()
    xr.testing.assert_equal(result, mapped())


def test_equal_points_have_streams_of_their_own():
    result = mm.fit_map(FORMULA, ensemble().isel(lat=[0, 0], lon=[0, 0]), draws=100, rng=1)
    assert len(np.unique(result["shares"][0, 0, 2])) == 4


def test_a_dim_can_be_the_responses():
    stacked = ensemble().to_dataarray("field").rename("value")
    formula = FORMULA.replace("tas + pr", "value")
    xr.testing.assert_equal(
        mm.fit_map(formula, stacked, response_dim="field", draws=100, rng=1), mapped()
    )
    both = mm.fit_map(". ~ model + decade", ensemble().isel(lon=[0]), response_dim="lat", draws=8)
    assert list(both["response"].values[[0, 5]]) == ["tas:-30.0", "pr:30.0"]


def test_factors_can_be_coordinates_of_one_dim():
    runs = ensemble().stack(run=["model", "scenario"]).reset_index("run")
    xr.testing.assert_equal(mm.fit_map(FORMULA, runs, draws=100, rng=1)["flag"], mapped()["flag"])
    lost = runs.assign_coords(model=runs["model"].where(runs["model"] != "model01"))
    expected = mm.fit_map(FORMULA, runs.isel(run=slice(3, None)), draws=40, rng=1)
    xr.testing.assert_equal(mm.fit_map(FORMULA, lost, draws=40, rng=1), expected)


def test_the_recorded_seed_repeats_a_map_with_a_term_that_was_set_to_zero():
    data = ensemble().isel(lat=0, lon=[0]).assign_coords(year=lambda data: data["decade"] + 5)
    first = mm.fit_map("tas ~ model + decade + year", data, draws=8)
    again = mm.fit_map("tas ~ model + decade + year", data, draws=8, rng=int(first.attrs["seed"]))
    xr.testing.assert_identical(first, again)
    assert list(first["term"].values) == ["model", "decade", "residual"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.to_dataframe(), {}, "takes an xarray Dataset"),
        (lambda data: data.isel(lat=0, lon=0), {}, "No dim is left"),
        (lambda data: data.isel(lat=[]), {}, "`lat` is empty"),
        (lambda data: data.assign(pr=data["pr"][0]), {}, "`pr` lacks the dims `lat`"),
        (lambda data: data.rename(lon="batch"), {}, "`batch` of its own"),
        (lambda data: data.assign(pr=data["pr"].astype(str)), {}, "Make it numeric"),
        (xr.Dataset.copy, {"over": "latt"}, "Did you mean `lat`"),
        (xr.Dataset.copy, {"over": ["lat", "model"]}, "same at every point"),
        (lambda data: data.isel(model=[0, 1]), {"priors": "pseudo"}, "needs the closed form"),
        (xr.Dataset.copy, {"priors": {"decade": mm.InverseWishart(1, 3)}}, "`decade` flat"),
        (xr.Dataset.copy, {"draws": 0}, "`draws`"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.fit_map(FORMULA, change(ensemble()), **options)

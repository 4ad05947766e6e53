"""`fit_map` against a Python loop over `fit`, and on two workers against one."""

import os
from time import perf_counter
from unittest import mock

import numpy as np
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.simulate import CLIMATE_FORMULA
from validation.benchmarks.tables import reference_table
from validation.benchmarks.timing import Ratio, seconds

DRAWS = 1000
LOOP = "a loop over `mm.fit`"
DIMS = ["model", "scenario", "decade"]
ONE_THREAD = dict.fromkeys(["MMANOVA_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")


def simulated_map(points: int) -> xr.Dataset:
    """CMIP3's design, of 15 models, 3 scenarios and 9 decades, with new values at each point."""
    tables = [mm.simulate_climate(15, 3, 9, rng=seed) for seed in range(points)]
    fields = {
        name: (["point", *DIMS], np.reshape([table[name] for table in tables], (-1, 15, 3, 9)))
        for name in ("tas", "pr")
    }
    return xr.Dataset(fields, {dim: tables[0][dim].unique().tolist() for dim in DIMS})


def _loop(data: xr.Dataset, formula: str = CLIMATE_FORMULA) -> float:
    """Seconds to get the same quantiles from one fit a point, from tables made beforehand."""
    points = range(data.sizes["point"])
    tables = [data.isel(point=point).to_dataframe().reset_index() for point in points]
    start = perf_counter()
    for seed, table in enumerate(tables):
        fit = mm.fit(formula, table, draws=DRAWS, rng=seed, levels=False)
        fit.summary(), fit.shares()
    return perf_counter() - start


def _map(data: xr.Dataset, formula: str = CLIMATE_FORMULA) -> float:
    return seconds(lambda: mm.fit_map(formula, data, draws=DRAWS, rng=1, progress=False).compute())


def _on_two_workers(data: xr.Dataset, sample: xr.Dataset) -> float:
    from distributed import Client, LocalCluster, wait

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # A cluster leaves its workers' settings in this process's environment.
    with (
        mock.patch.dict(os.environ, ONE_THREAD),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        client.run(_map, sample)
        _map(sample.chunk(point=50))
        spread = data.chunk(point=-(-data.sizes["point"] // 40)).persist()
        wait(spread)
        return _map(spread)


def balanced(points: int = 10_000, loop_points: int = 500):
    """The loop is timed on `loop_points` of the points, and scaled."""
    data = simulated_map(points)
    sample = data.isel(point=slice(loop_points))
    # The first calls load and compile what the timed ones use.
    _loop(sample.isel(point=slice(5))), _map(sample)
    loop = _loop(sample) * points / loop_points
    with mock.patch.dict(os.environ, ONE_THREAD):
        alone = _map(data)
    work = f"a balanced map of {points:,} points, on one thread"
    yield Ratio(work, LOOP, alone, loop, least=5)
    two = _on_two_workers(data, sample)
    yield Ratio("the same on two Dask workers", "one thread", two, alone, least=1.7)


def quebec(every: int = 20):
    """The loop is timed on one point in `every`, and scaled."""
    grid, formula = xr.load_dataset(reference_table("bccaq_quebec_tg.nc")), "tg_mean ~ model*year"
    data = grid.stack(point=["lat", "lon"]).dropna("point", how="all").reset_index("point")
    sample = data.isel(point=slice(None, None, every))
    _loop(sample.isel(point=[0]), formula), _map(sample.isel(point=[0]), formula)
    loop = _loop(sample, formula) * data.sizes["point"] / sample.sizes["point"]
    work = f"the Quebec grid, unbalanced, {data.sizes['point']:,} points"
    yield Ratio(work, LOOP, _map(grid, formula), loop, least=20)

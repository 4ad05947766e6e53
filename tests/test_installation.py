"""One pass through everything that leans on a dependency. It also runs on their lowest versions."""

import io

import numpy as np
import polars as pl
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl import marginal
from mmanova_ppl.marginal.factors import Blocked, Sparse
from mmanova_ppl.tables.table import read_table
from models import catalogue

FORMULA = "y1 + y2 ~ alpha"
TABLE = mm.simulate_one_way(1, 12, 4, rng=1)


@pytest.fixture(scope="module")
def fit():
    return mm.fit(FORMULA, TABLE, rng=1, draws=2000)


def test_a_fit_is_reported_saved_and_opened(fit, tmp_path):
    fit.write_report(tmp_path)
    assert mm.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    assert "<svg" in (page := (tmp_path / "report.html").read_text()) or "<img" in page


def test_the_tree_is_written(fit, tmp_path):
    fit.tree.to_netcdf(tmp_path / "tree.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "tree.nc", engine="h5netcdf") as tree:
        written, kept = (each["posterior/super_covariance"] for each in (tree, fit.tree))
        np.testing.assert_array_equal(written, kept)


def test_nuts_agrees_with_the_closed_form(fit):
    twin = mm.fit(FORMULA, TABLE, engine="pymc", rng=1)
    assert twin.converged
    assert twin.settings["backend"] == "tape"
    assert mm.agreement(fit, twin).verdict != "disagree"


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"priors": "hierarchical"}, marks=pytest.mark.slow)]
)
def test_the_gibbs_step_agrees_with_nuts_on_an_unbalanced_table(options):
    gaps = TABLE.iloc[3:].assign(y2=TABLE.y2.mask(TABLE.index % 9 == 0))
    model = mm.Model(FORMULA, gaps, **options)
    fit = model.fit(rng=1, draws=2000)
    assert (fit.engine, fit.sampler, fit.converged) == ("pymc", "gibbs", True)
    assert not any("numba" in note for note in fit.notes)
    assert mm.agreement(fit, model.fit(engine="pymc", rng=1, draws=2000)).verdict != "disagree"


def test_a_polars_enum_keeps_its_order():
    frame = pl.DataFrame({"g": pl.Series(["a", "b", None], dtype=pl.Enum(["b", "unused", "a"]))})
    codes, labels = read_table(frame).labels("g")
    assert (codes.tolist(), labels) == ([1, 0, -1], ("b", "a"))


def test_dates_beyond_the_span_of_nanoseconds():
    table = read_table(io.StringIO("day,y\n1970-01-02,1\n2370-01-01,2\n1570-01-01,3"))
    assert table.numbers("day").tolist() == [1, 146_097, -146_097]


def test_a_later_edit_of_the_frame_does_not_reach_the_model():
    frame = TABLE.copy()
    model = mm.Model("y1 ~ alpha", frame)
    before = model.design.rows.responses[0].copy()
    frame.loc[0, "y1"] = 1e6
    np.testing.assert_array_equal(model.design.rows.responses[0], before)


def test_a_map_on_dask_is_the_map_in_memory():
    values = np.random.default_rng(1).normal(size=(4, 6, 3))
    grid = xr.Dataset({"y": (("point", "g", "run"), values)})
    options = {"over": "point", "draws": 100, "rng": 1}
    lazy = mm.fit_map("y ~ g", grid.chunk(point=2), **options)
    xr.testing.assert_equal(lazy.compute(), mm.fit_map("y ~ g", grid, **options))


def test_the_sparse_factor_gives_the_likelihood_of_the_dense_one():
    model = catalogue()["pedigree"].model()
    equations = marginal.prepare(model.design, model.priors).equations
    weights = np.tile(np.eye(2).ravel(), (1, equations.entries.shape[1] // 4))
    sparse, dense = (each(equations).solve(weights, None) for each in (Sparse, Blocked))
    assert np.allclose(sparse.log_determinants, dense.log_determinants)
    assert np.allclose(sparse.explained, dense.explained)

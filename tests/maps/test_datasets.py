"""`fit_map` reads a Dataset as `fit` does."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mmanova_ppl as mm
from mmanova_ppl.maps.fields import design_of, read_fields

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(2, 6, 4)) + np.array([2, -2, 0, 0, -2, 2])[:, None]
BARE = xr.Dataset({"y": (["site", "g", "t"], VALUES)})
LETTERS = list("fedcba")


def test_a_dim_without_coordinates_is_a_factor():
    result = mm.fit_map("y ~ g", BARE, over="site", rng=1)
    expected = mm.fit("y ~ g", BARE.isel(site=0), rng=1).shares().loc[("g", "y")]
    found = result["shares"].sel(term="g", response="y", quantile=0.5)[0]
    assert expected["q25"] < found < expected["q75"]
    assert found > 0.5


@pytest.mark.parametrize(
    "formula, data",
    [
        ("y ~ g + t", BARE),
        ("y ~ g + t", BARE.assign_coords(t=np.array([1, 2, 4, 8], ">f4"))),
        ("y ~ g", BARE.assign_coords(g=np.array(LETTERS, "S1"))),
        ("y ~ g + t", BARE.assign_coords(t=pd.date_range("2000", periods=4))),
        ("y ~ t", BARE.assign_coords(t=xr.date_range("2000", periods=4, calendar="360_day"))),
        ("y ~ x", BARE.assign(x=("g", [1, 2, 3, 4, 5, -999], {"_FillValue": -999}))),
        ("y ~ `my g`", BARE.assign(**{"my  g ": ("g", LETTERS)})),
        (
            ". ~ g",
            BARE.assign(crs=0, area=("site", [1.0, 2.0]), limits=(["t", "end"], np.eye(4, 2))),
        ),
        ("value ~ g", BARE["y"].rename(None)),
    ],
    ids=range(9),
)
def test_the_design_is_that_of_one_point(formula, data):
    fields = read_fields(formula, data, "site", None)
    found = design_of(formula, fields.predictors, fields.responses)
    expected = mm.Model(formula, data.isel(site=0)).design
    assert (found.responses, found.factors) == (expected.responses, expected.factors)
    for part in ("codes", "covariates"):
        np.testing.assert_equal(getattr(found.rows, part), getattr(expected.rows, part))

"""What is given beside the table goes by its labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import design_of

import mmanova_ppl as mm

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "study": [f"s{row}" for row in range(24)],
        "g": np.repeat(list("pqrstu"), 4),
        **{name: RNG.normal(size=24) for name in "ab"},
        "w": RNG.uniform(1, 9, 24),
    }
)
ROOTS = RNG.normal(size=(24, 2, 2))
MATRICES = xr.DataArray(
    ROOTS @ ROOTS.mT,
    {"study": TABLE.study.to_list(), "first": ["a", "b"], "second": ["a", "b"]},
)


def weights_of(data, weights):
    return design_of("a ~ g", data, weights=weights).residual.weights


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.permutations(range(24)), st.sampled_from([0, 3]))
def test_weights_follow_a_table_that_was_sorted_or_filtered(order, dropped):
    rows = TABLE.iloc[order[dropped:]]
    named = TABLE.set_index("study").w
    for data, weights in (
        (rows, TABLE.w),
        (rows.set_index("study"), named),
        (rows.reset_index(drop=True), named),
        (rows, named.to_xarray()),
        (rows.to_dict("list"), named.rename_axis(None)),
        (rows, rows.w.to_numpy()),
    ):
        np.testing.assert_array_equal(weights_of(data, weights), rows.w)


def test_weights_follow_a_dataset_s_dims():
    grid = TABLE.assign(copy=np.arange(24) % 4).set_index(["g", "copy"]).to_xarray()
    turned = grid["w"].transpose().isel(g=slice(None, None, -1))
    np.testing.assert_array_equal(weights_of(grid[["a"]], turned), TABLE.w)


def test_labels_that_do_not_match_are_refused():
    data = TABLE.set_index("study")
    with pytest.raises(mm.MmanovaError, match="no value for `s3`"):
        weights_of(data, data.w.rename({"s3": "other"}))
    with pytest.raises(mm.MmanovaError, match="Select the same rows"):
        weights_of(TABLE[4:].reset_index(), TABLE.w)
    with pytest.raises(mm.MmanovaError, match="repeats the label"):
        weights_of(TABLE.set_index("g"), TABLE.set_index("g").w[::-1])


def test_a_table_that_was_numbered_afresh_gets_a_note():
    rows = TABLE[4:]
    design = design_of("a ~ g", rows.reset_index(drop=True), weights=rows.w)
    np.testing.assert_array_equal(design.residual.weights, rows.w)
    assert any("taken in order" in note for note in design.notes)


@pytest.mark.parametrize("order", [("a", "b"), ("b", "a")])
def test_matrices_follow_the_responses_and_the_rows(order):
    rows = TABLE[::-1]
    expected = MATRICES.sel(first=[*order], second=[*order])[::-1].to_numpy()
    options = {"known_error": MATRICES.T, "matrix_covariates": {"m": MATRICES}}
    design = design_of(f"{' + '.join(order)} ~ m", rows, **options)
    np.testing.assert_allclose(design.residual.known, expected)
    np.testing.assert_allclose(design.rows.matrices["m"], expected - expected.mean(axis=0))
    with pytest.raises(mm.MmanovaError, match="the responses are `a` and `w`"):
        design_of("a + w ~ g", rows, known_error=MATRICES)


def test_a_prior_s_numbers_follow_the_responses():
    scale = pd.Series({"b": 5.0, "a": 2.0})
    for given_as in (scale, scale.to_xarray()):
        model = mm.Model("a + b ~ g", TABLE, priors={"g": mm.HalfT(given_as)})
        assert list(model.priors["g"].scale) == [2, 5]


def test_a_plot_s_truth_follows_the_responses():
    fit = mm.fit("a + b ~ g", TABLE, draws=40, rng=1)
    truth = pd.DataFrame([[9.0, 0], [0, 1]], ["b", "a"], ["b", "a"])

    def drawn(matrix):
        axes = fit.plot_intervals(criteria=lambda each: each[..., 0, 0], truth={"g": matrix})
        return [list(line.get_xdata()) for line in np.ravel(axes)[0].lines]

    assert drawn(truth) == drawn(np.diag([1.0, 9])) != drawn(truth.to_numpy())

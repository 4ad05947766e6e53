"""`ns` on tied values, against R 4's `splines::ns`."""

import numpy as np
import pandas as pd
import pytest
from layouts import design_of

ZEROS = np.repeat([0.0, 1, 2, 5, 10, 20, 50], [8, 2, 2, 2, 2, 2, 2])
MIDDLE = np.array([1.0, 2, 3, 4, 5, *[6] * 10, 7, 8, 9, 10, 11])
BOTH = np.array([*[0.0] * 8, 1, 2, 3, 4, 5, 6, *[9] * 8])
NEW = np.array([-2, 0.5, 5.5, 8, 60])


def design_on(x, k):
    y = np.sin(np.arange(len(x)) + 1) + np.sqrt(x)
    return design_of(f"y ~ ns(x, {k})", pd.DataFrame({"x": x, "y": y}))


def inner_knots(design):
    return next(iter(design.covariates.values())).curves[0].knots[1:-1]


def columns(design, x):
    return np.column_stack([x**0, *(c.evaluate({"x": x}) for c in design.covariates.values())])


# The knots, and `predict(lm(y ~ ns(x, k)))` at NEW.
@pytest.mark.parametrize(
    "x, knots, predictions",
    [
        (ZEROS, [0.625, 5], [-1.719553, 0.5894646, 2.327263, 2.635412, 8.677284]),
        (
            ZEROS,
            [0.1875, 0.1875, 1.5, 5, 55 / 3],
            [-889.0516, 19.82371, 3.002634, 3.23261, 9.353925],
        ),
        (50 - ZEROS, [45, 49.375], [0.1561202, 0.5585398, 1.361504, 1.76002, 8.430505]),
        (MIDDLE, [6, 6], [1.439255, 1.743387, 2.300581, 2.702412, 21.79472]),
        (MIDDLE, [25 / 6, 6, 6, 6, 47 / 6], [2.080504, 2.037385, 1.487976, 1.950971, 63.00618]),
        (BOTH, [1.125, 8.015625], [0.09345394, 0.3127837, 2.825108, 3.395005, -16.70328]),
    ],
)
def test_knots_and_curves_are_r_s(x, knots, predictions):
    design = design_on(x, len(knots) + 1)
    np.testing.assert_allclose(inner_knots(design), knots)
    fitted = columns(design, x)
    np.testing.assert_allclose(fitted.T @ fitted / len(x), np.eye(len(knots) + 2), atol=1e-9)
    np.testing.assert_allclose(fitted[:, 1], (x - x.mean()) / x.std(), atol=1e-9)
    coefficients = fitted.T @ design.rows.responses[0] / len(x)
    np.testing.assert_allclose(columns(design, NEW) @ coefficients, predictions, rtol=1e-6)
    assert not any("ties" in note for note in design.notes)


def test_where_r_has_no_spline_the_distinct_values_place_the_knots():
    design = design_on(np.array([*[0.0] * 20, 1, 2, 4]), 2)
    assert inner_knots(design) == (1.5,)
    assert any("too many ties" in note and "1.5" in note for note in design.notes)

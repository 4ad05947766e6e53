"""Slopes, their pivots and their blocks, and curves. Centring must not change the model."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import crossing, dense, dense_flat, design_of
from scipy import linalg, optimize

import mmanova_ppl as mm
from mmanova_ppl.design.rows import gram
from support import real_table


@pytest.fixture(scope="module")
def table():
    rng, table = np.random.default_rng(0), crossing(g=5, h=3, t=6)
    numbers = {name: 3 + rng.normal(size=len(table)) for name in "wxyz"}
    return table.assign(gh=table.g + table.h, year=2000 + table.t.str[1].astype(int), **numbers)


def as_written(table, right):
    """The columns of terms such as `g:x:x`, with nothing centred."""
    columns = [np.ones((len(table), 1))]
    for term in right.replace("I(x**2)", "x:x").split(" + "):
        names = term.split(":")
        labels = table[[name for name in names if name in ("g", "h", "gh")]].sum(axis=1)
        numbers = table[[name for name in names if name in "wxz"]].prod(axis=1)
        columns.append(pd.get_dummies(labels).to_numpy() * numbers.to_numpy()[:, None])
    return np.hstack(columns)


TERMS = ["g", "h", "x", "z", "w", "x:z", "x:w", "z:w", "x:z:w", "I(x**2)"]
TERMS += ["g:x", "h:x", "g:z", "g:x:z", "g:I(x**2)", "g:h", "g:h:x", "gh:z"]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=6, unique=True), st.booleans())
def test_any_formula_leaves_the_residuals_of_its_columns_as_written(table, terms, fixed):
    right = " + ".join(terms)
    design = design_of(f"y ~ {right}", table, fixed=terms if fixed else ())
    columns = as_written(table, right)
    errors = table.y - columns @ np.linalg.lstsq(columns, table.y, rcond=1e-10)[0]
    assert design.residual.df == len(table) - np.linalg.matrix_rank(columns, tol=1e-8)
    assert design.residual.scatter[0, 0] == pytest.approx(errors @ errors)


@pytest.mark.parametrize(
    "right, name, at_zero",
    [
        ("x + x:g", "g:x", True),
        ("g*x + h:x", "h:x", True),
        ("g*x + h:x", "g:x", False),
        ("gh + g:h:x", "g:h:x", False),
        ("x + (x||g)", "g:x", True),
        ("x + (1|g) + (0 + x|g)", "g:x", True),
        ("x + (x|g)", "g:x", False),
    ],
)
def test_slopes_without_intercepts_of_their_own_pivot_at_zero(table, right, name, at_zero):
    design = design_of(f"y ~ {right}", table)
    expected = table.x - (0 if at_zero else table.x.mean())
    np.testing.assert_allclose(design.row_weights(design.term(name)), expected)
    assert any(f"`{name}` pivot at zero" in note for note in design.notes) == at_zero


def reml(design):
    """The REML covariances of a design with one response, from dense matrices."""
    contrasts = linalg.null_space(dense_flat(design).T)
    y = contrasts.T @ design.rows.responses[0]
    columns = [np.array([contrasts.T @ dense(design, t) for t in b.terms]) for b in design.blocks]
    products = [each[:, None] @ each.mT for each in columns]
    places = [np.tril_indices(len(each)) for each in columns]

    def profile(entries):
        total, ratios, entries = np.eye(len(y)), [], list(entries)
        for product, place in zip(products, places, strict=True):
            root = np.zeros(product.shape[:2])
            root[place] = [entries.pop(0) for _ in place[0]]
            ratios.append(root @ root.T)
            total += np.tensordot(ratios[-1], product)
        factor = linalg.cho_factor(total)
        noise = y @ linalg.cho_solve(factor, y) / len(y)
        deviance = len(y) * np.log(noise) + 2 * np.log(factor[0].diagonal()).sum()
        return deviance, [noise * each for each in ratios], noise

    start = np.full(sum(len(place[0]) for place in places), 0.5)
    return profile(optimize.minimize(lambda entries: profile(entries)[0], start).x)[1:]


@pytest.mark.parametrize(
    "bracket, expected",
    [
        # lme4's, moved to the centre of Days.
        ("(Days|Subject)", [[[1408.66, 167.42], [167.42, 35.07]], 654.94]),
        ("(Days||Subject)", [[[627.57]], [[35.858]], 653.58]),
        ("(0 + Days|Subject)", [[[52.708]], 842.03]),
    ],
)
def test_brackets_give_lme4_s_model_of_the_sleep_study(bracket, expected):
    blocks, noise = reml(design_of(f"Reaction ~ Days + {bracket}", real_table("sleepstudy.csv")))
    for found, answer in zip([*blocks, noise], expected, strict=True):
        np.testing.assert_allclose(found, answer, rtol=1e-3)


def test_lines_that_fan_out_from_zero_in_both_engines():
    rng, table = np.random.default_rng(1), crossing(id=20, t=6)
    t = table.t.str[1].astype(float)
    table = table.assign(
        t=t, y=10 + (2 + rng.normal(size=20).repeat(6)) * t + rng.normal(0, 0.5, 120)
    )
    closed, twin = (mm.fit("y ~ t + t:id", table, engine=e, rng=1) for e in ("analytic", "pymc"))
    assert mm.agreement(closed, twin).verdict == "agree"
    low, high = np.quantile(closed.covariances().sel(batch="residual"), [0.025, 0.975])
    assert low < 0.25 < high < 0.4
    for level in ("Intercept", "t"):
        ours, theirs = (fit.levels(level).values for fit in (closed, twin))
        assert ours.mean() == pytest.approx(theirs.mean(), abs=0.15 * ours.std())
        assert ours.std() == pytest.approx(theirs.std(), rel=0.1)
    start = closed.predict(pd.DataFrame({"id": ["id0", "id1", "new"], "t": 0.0}), error=False)
    np.testing.assert_allclose(start.std("row"), 0, atol=1e-9)


@pytest.mark.parametrize("right", ["year + (1|year)", "year + C(year)"])
def test_a_number_can_be_both_a_trend_and_a_batch(right):
    rng, years = np.random.default_rng(2), np.arange(2000, 2040).repeat(5)
    y = 0.5 * years + rng.normal(0, 0.6, 40).repeat(5) + rng.normal(size=200)
    fit = mm.fit(f"y ~ {right}", pd.DataFrame({"year": years, "y": y}), rng=1)
    for draws, truth in ((fit.levels("I(year)"), 0.5), (fit.covariances().sel(batch="year"), 0.36)):
        low, high = np.quantile(draws, [0.005, 0.995])
        assert low < truth < high < 4 * truth
    low, high = np.quantile(fit.covariances().sel(batch="year"), [0.25, 0.75])
    assert low < reml(fit.design)[0][0].item() < high
    ahead = fit.predict(pd.DataFrame({"year": [2050]}), rng=1)
    assert ahead.mean() == pytest.approx(1025, abs=1)


def test_one_c_still_makes_a_factor_everywhere(table):
    for right in ("C(year) + year:x", "year + C(year):g", "(1|year) + x:year"):
        assert "year" not in design_of(f"y ~ {right}", table).covariates


def test_blocks_hold_their_terms_cross_products(table):
    design = design_of("y + w ~ x + z + (x + z|g) + h", table)
    assert design.covariance_sizes == {"g + g:x + g:z": 6, "h": 2, "residual": 2}
    columns = np.column_stack([np.ones(len(table)), table[["x", "z"]] - table[["x", "z"]].mean()])
    np.testing.assert_allclose(design.block("g:x").replication, columns.T @ columns / 5, atol=1e-12)
    nested = design_of("y ~ (x|g/h)", table)
    assert [block.name for block in nested.blocks] == ["g + g:x", "g:h + g:h:x"]
    [block] = design_of("y ~ h:g + (x|g:h)", table).blocks
    assert [term.factors for term in block.terms] == [("g", "h")] * 2


def test_a_block_has_a_closed_form_when_its_levels_are_alike(table):
    steps = table.year - 2002.5
    alike = table.assign(x=steps, z=steps**3)
    assert design_of("y ~ x + z + (x + z|g)", alike).obstacles == ()
    mirrored = alike.assign(z=alike.z * np.where(table.g == "g0", -1, 1))
    assert "`x` times `z` sums to" in design_of("y ~ (x + z|g)", mirrored).obstacles[0]


def test_slopes_of_many_levels_need_no_dense_factor(table, monkeypatch):
    monkeypatch.setattr(gram, "MOST_DENSE", 3)
    thinned = table[(table.gh != "g0h0") | (table.t == "t0")]
    columns = as_written(thinned, "gh + gh:x + gh:z + w")
    design = design_of("y ~ w + (x + z|gh)", thinned)
    assert design.residual.df == len(thinned) - np.linalg.matrix_rank(columns)


@pytest.mark.parametrize(
    "right, options, message",
    [
        ("(x|g) + (z|g)", {}, "`g` is in two brackets"),
        ("(x|g)", {"fixed": "g:x"}, "cannot be fixed"),
        ("(year|t)", {}, "`year` does not vary within any level of `t`"),
        ("(x + z + total|g)", {}, "depend linearly"),
        ("poly(year, 6)", {}, "at least 7 well-separated values of `year`, which has 6"),
        ("ns(g, 2)", {}, "`g` is a factor"),
        ("poly(x, 20):poly(z, 20):poly(w, 20)", {}, "too many columns"),
    ],
)
def test_refusals(table, right, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        design_of(f"y ~ {right}", table.assign(total=table.x + table.z), **options)


def truncated_powers(x, knots):
    """The natural spline basis of Hastie, Tibshirani and Friedman, equations 5.4 and 5.5."""
    cubes = (x[:, None] - knots).clip(0) ** 3
    parts = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(len(x)), x, parts[:, :-1] - parts[:, -1:]])


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("kind", ["poly", "ns"])
def test_curves_are_orthonormal_and_extend_as_the_textbook_s_do(table, kind, k):
    design = design_of(f"y ~ {kind}(x, {k})", table)
    x = np.concatenate([table.x, np.linspace(-2, 8, 9)])
    ours = np.column_stack(
        [np.ones(len(x)), *(c.evaluate({"x": x}) for c in design.covariates.values())]
    )
    fitted = ours[: len(table)]
    np.testing.assert_allclose(fitted.T @ fitted / len(table), np.eye(k + 1), atol=1e-10)
    np.testing.assert_allclose(fitted[:, 1], (table.x - table.x.mean()) / table.x.std(ddof=0))
    knots = np.quantile(table.x, np.linspace(0, 1, k + 1))
    theirs = np.vander(x, k + 1) if kind == "poly" else truncated_powers(x, knots)
    mixing = np.linalg.lstsq(theirs[: len(table)], fitted, rcond=None)[0]
    np.testing.assert_allclose(theirs @ mixing, ours, atol=1e-6)


@pytest.mark.parametrize("curve", ["poly(year, 3)", "ns(year, 3)"])
def test_a_curve_by_factor_is_one_source_and_keeps_the_closed_form(table, curve):
    design = design_of(f"y ~ (g + h)*{curve}", table, fixed=["h", f"{curve.replace(' ', '')}:h"])
    assert design.balance == "balanced and orthogonal"
    assert [term.flat for term in design.sources[f"g:{curve}"]] == [False] * 3
    assert [term.flat for term in design.sources[f"h:{curve}"]] == [True] * 3


def test_scale_is_r_s(table):
    design = design_of("y ~ scale(x)", table)
    expected = (table.x - table.x.mean()) / table.x.std(ddof=1)
    np.testing.assert_allclose(design.rows.covariates["scale(x)"], expected)

"""Levels, degrees of freedom, and the reasons why the closed form does not apply."""

import numpy as np
import pandas as pd
import pytest
from layouts import crossing, layout, with_responses

import mmanova_ppl as mm
from mmanova_ppl.design.rows import gram
from support import real_table


@pytest.fixture(scope="module")
def table():
    return layout("crossed")[1]


def design_of(right, table, **options):
    return mm.Model(f"y0 + y1 ~ {right}", table, **options).design


def test_the_printed_design_gives_levels_df_and_replication():
    design = mm.Model(
        "yield ~ Block + Variety*C(nitro) + Block:Variety", real_table("oats.csv")
    ).design
    lines = [line.split() for line in str(design).splitlines()]
    assert ["Block", "batch", "6", "5", "12"] in lines
    assert ["Variety:nitro", "batch", "12", "6", "6"] in lines
    assert ["Block:Variety", "batch", "18", "10", "4"] in lines
    assert ["residual", "batch", "72", "45", "1"] in lines
    assert "closed form applies" in str(design)


def test_batches_are_named_without_c_and_with_factors_first(table):
    design = design_of("x*C(a) + (1|b) + a", table)
    assert design.super_names == ("a", "b", "a:x", "residual")


@pytest.mark.parametrize(
    "right, options, centred, finer",
    [
        ("a*b", {}, ("a", "b"), ()),
        ("a*b", {"interactions": "free"}, (), ("a:b",)),
        ("a/b", {}, (), ("a:b",)),
    ],
)
def test_only_crossed_interactions_are_centred(table, right, options, centred, finer):
    design = design_of(right, table, **options)
    assert design.term("a:b").centred == centred
    assert design.term("a").finer == finer


@pytest.mark.parametrize(
    "right, change, reason",
    [
        ("a*b", lambda t: t[t.ab != "a1b2"], "`a:b` has 1 empty cell: (a = a1, b = b2)."),
        ("a", lambda t: t[1:], "`a` is not equally replicated: (a = a0) has 26 rows"),
        ("a:b + a:c", lambda t: t, "`a:b` and `a:c` are not orthogonal: both hold `a`"),
        ("a + x", lambda t: t.assign(x=t.x + (t.a == "a0")), "`a` and `x` are not orthogonal"),
        ("a*x", lambda t: t.assign(x=(t.x - 3.5) * (1 + (t.a == "a0"))), "(a = a0) has Σx² ="),
        ("a", lambda t: t.assign(y0=t.y0.where(t.index > 1)), "missing in 2 rows"),
        (
            "b + c",
            lambda t: t[t.b.str[1] != t.c.str[1]],
            "`b` and `c` are not orthogonal: (b = b0, c = c0) has 0 rows",
        ),
    ],
)
def test_the_closed_form_is_refused_with_the_reason(table, right, change, reason):
    model = mm.Model(f"y0 + y1 ~ {right}", change(table))
    assert reason in str(model.design)
    with pytest.raises(mm.MmanovaError, match="engine=") as refusal:
        model.fit(engine="analytic")
    assert reason in str(refusal.value)


def test_one_misplaced_pair_among_a_million_rows_is_seen():
    codes = np.arange(10**6)
    first, second = codes % 10, codes // 10 % 10
    second[[0, 11]] = second[[11, 0]]
    table = pd.DataFrame(
        {"a": pd.Categorical(first), "b": pd.Categorical(second), "y": np.sin(codes)}
    )
    assert "`a` and `b` are not orthogonal" in mm.Model("y ~ a + b", table).obstacles[0]


def test_balance_is_judged_after_dropping(table):
    extra = table[:3].assign(y0=[np.nan, np.nan, 1.0], y1=[np.nan, 2.0, 1.0], a=["a0", "new", None])
    model = mm.Model("y0 + y1 ~ a*b", pd.concat([table, extra]), missing="drop")
    assert model.design.is_orthogonal
    assert model.design.factors["a"].labels == ("a0", "a1", "a2", "a3")
    for reason in ("no response", "no label or covariate: 1 in `a`", "some responses missing"):
        assert any(note.startswith(f"Dropped 1 row with {reason}") for note in model.notes)


def test_an_interaction_with_one_row_a_cell_becomes_the_residual():
    model = mm.Model("diameter ~ plate*sample", real_table("penicillin.csv"))
    assert model.design.super_names == ("plate", "sample", "residual")
    assert model.design.residual_df == 115
    assert "`plate:sample` has one row a cell, so it is the residual." in model.notes


def test_dependent_flat_terms_are_named_and_reduced(table):
    table = table.assign(twice=2 * table.x + 1)
    model = mm.Model("y0 + y1 ~ a + x + twice + t", table, fixed="t")
    assert "`twice` depends linearly on `x`, so it is set to zero." in model.notes
    assert "`t` depends linearly on `x`, so it keeps 1 of its 2 degrees of freedom." in model.notes
    plain = mm.fit("y0 + y1 ~ a + t", table, fixed="t", rng=1)
    np.testing.assert_allclose(model.fit(rng=1).covariances(), plain.covariances(), rtol=1e-8)


def test_a_covariate_of_the_levels_uses_up_a_degree_of_freedom(table):
    design = design_of("a + size", table.assign(size=table.a.str[1].astype(float) ** 2))
    assert (design.term("a").df, design.term("a").free_df) == (3, 2)


@pytest.mark.parametrize("right, curve", [("x + I(x**2)", "(x - 3.5)^2"), ("I(x**2)", "x^2")])
def test_a_power_is_centred_first_only_beside_its_lower_terms(table, right, curve):
    design = design_of(right, table)
    assert any(f"taken as {curve}," in note for note in design.notes)
    columns = np.column_stack([np.ones(len(table)), table.x**2, table.x][: len(design.terms)])
    squares = np.linalg.lstsq(columns, table.y0, rcond=None)[1][0]
    assert design.residual_scatter[0, 0] == pytest.approx(squares)


def test_iterating_gives_the_residuals_that_factoring_does(table, monkeypatch):
    factored = design_of("a + b + c", table[5:])
    monkeypatch.setattr(gram, "MOST_DENSE", 0)
    iterated = design_of("a + b + c", table[5:])
    assert iterated.residual_df == factored.residual_df
    np.testing.assert_allclose(iterated.residual_scatter, factored.residual_scatter)


@pytest.mark.parametrize(
    "formula, change, options, message",
    [
        ("y0 ~ aab", {}, {}, "no column `aab`. Did you mean `ab`"),
        ("y0 ~ a", {"a": "only"}, {}, "`a` has one level"),
        ("y0 ~ a", {"y0": 2.0}, {}, "`y0` is constant"),
        ("y0 ~ a", {"y0": np.nan}, {}, "`y0` has no values"),
        ("y0 ~ a", {"y0": lambda t: t.y0.where(t.index != 4, np.inf)}, {}, "`y0` is infinite"),
        ("y0 ~ a", {"y0": lambda t: t.y0 * 1e170}, {}, "`y0` varies on a scale too extreme"),
        ("b ~ a", {}, {}, "`b`"),
        ("y0 ~ a + y0", {}, {}, "`y0` is on both sides"),
        ("y0 ~ a + x", {"x": 1.5}, {}, "covariate `x` is constant"),
        ("y0 ~ a + x", {"x": np.tile([0.1 + 0.2, 0.3], 54)}, {}, "covariate `x` is constant"),
        ("y0 ~ x + I(x**2)", {"x": np.tile([0.1, 0.3], 54)}, {}, r"2\)` is constant"),
        ("y0 ~ log(y1)", {}, {}, r"`log\(y1\)` needs positive values"),
        ("y0 ~ I(a**2)", {}, {}, "`a` is a factor"),
        ("x ~ t", {}, {}, "fit `x` exactly"),
        ("y0 + y1 + z ~ a", {"z": lambda t: 1 - t.y0 - t.y1}, {}, "`y0`, `y1` and `z` are collin"),
        ("y0 ~ id", {"id": lambda t: t.index.astype(str)}, {}, "108 levels in 108 rows"),
        ("y0 ~ ab + a:b", {}, {}, "`ab` and `a:b` group the rows in the same way"),
        ("y0 ~ a*x + a:z", {"z": lambda t: -t.x}, {}, "`a:x` and `a:z` group the rows"),
        ("y0 ~ t + x + I(x**2)", {}, {}, r"`t` cannot be told apart from `x` and `I\(x\*\*2\)`"),
        ("y0 ~ a", {}, {"fixed": ["A"]}, "In `fixed`: There is no term `A`. Did you mean `a`"),
        ("y0 ~ a", {}, {"interactions": "none"}, "`centred` and `free`"),
    ],
)
def test_bad_input_names_its_cause(table, formula, change, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.Model(formula, table.assign(**change), **options)


def test_the_collinear_wheat_traits_are_named():
    with pytest.raises(mm.MmanovaError, match="`ANT`, `MAT` and `GFI` are collinear"):
        mm.Model(". ~ C(year)*gen", real_table("vargas_wheat1_traits.csv"))


def test_too_large_a_grid_points_to_free_interactions():
    table = with_responses(crossing(a=300, step=3, copy=2), 2, seed=1)
    table["b"] = ((table.a.str[1:].astype(int) + table.step.str[4:].astype(int)) % 300).astype(str)
    with pytest.raises(mm.MmanovaError, match='interactions="free"'):
        design_of("a*C(b)", table)
    assert design_of("a*C(b)", table, interactions="free").term("a:b").df == 900 - 599

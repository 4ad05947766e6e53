"""`weights`, `known_error` and `residual_by`, as the design reads them."""

import numpy as np
import pytest
from layouts import crossing, design_of, with_responses

import mmanova_ppl as mm
from mmanova_ppl.design.build import with_responses as refitted

ERRORS = {"y0": "se0", "y1": "se1"}


@pytest.fixture(scope="module")
def table():
    rng, table = np.random.default_rng(0), with_responses(crossing(a=5, b=2, copy=4), 2, seed=0)
    numbers = {name: rng.uniform(0.5, 2, 40) for name in ("x", "se0", "se1")}
    return table.assign(n=rng.integers(1, 5, 40), **numbers)


def test_a_weight_counts_as_that_many_equal_rows(table):
    weighted = design_of("y0 + y1 ~ x + (x|a)", table, weights="n")
    repeated = design_of("y0 + y1 ~ x + (x|a)", table.loc[table.index.repeat(table.n)])
    np.testing.assert_allclose(weighted.residual.scatter, repeated.residual.scatter)
    assert weighted.residual.df == 40 - 10
    columns = np.column_stack([np.ones(40), table.x - table.x.mean()])
    np.testing.assert_allclose(
        weighted.blocks[0].replication, columns.T * table.n.values @ columns / 5
    )
    assert weighted.term("a").replication == repeated.term("a").replication
    again = refitted(weighted, 2 * weighted.rows.response_matrix())
    np.testing.assert_allclose(again.noise, 4 * weighted.noise)


def test_the_options_follow_the_rows_that_are_kept(table):
    gaps = table.assign(n=table.n.where(table.index != 0, 0), b=table.b.where(table.index != 1))
    gaps.loc[2, ["y0", "y1", "se0"]] = np.nan
    gaps.loc[3, ["y1", "se1"]] = np.nan
    options = {"weights": "n", "residual_by": "b", "known_error": ERRORS, "standardize": True}
    design = design_of(". ~ a + x", gaps, **options)
    residual, kept = design.residual, table[3:]
    assert design.responses == ("y0", "y1")
    assert design.super_names == ("a", "residual[b0]", "residual[b1]", "residual")
    np.testing.assert_array_equal(residual.weights, kept.n)
    np.testing.assert_array_equal(residual.group_of_row, kept.b == "b1")
    np.testing.assert_allclose(residual.known[:, 0, 0], (kept.se0 / design.scales[0]) ** 2)
    assert np.isfinite(residual.known).all()
    assert any("1 in `b`, 1 in the weights" in note for note in design.notes)


def test_only_equal_known_errors_keep_the_closed_form(table):
    def obstacles(**options):
        return design_of("y0 + y1 ~ a", table, **options).obstacles

    assert obstacles(known_error=np.tile([[1, 0.5], [0.5, 2]], (40, 1, 1))) == ()
    assert obstacles(known_error=ERRORS) == ("The known errors differ between rows.",)
    assert obstacles(weights=table.n) == ("The rows have weights.",)
    assert obstacles(residual_by="b") == ("The residual has a covariance for each `b`.",)


def test_a_group_with_too_few_rows_rests_on_its_prior(table):
    groups = np.repeat(["one", "two", "many"], [1, 2, 37])
    design = design_of("y0 + y1 ~ a", table.assign(group=groups), residual_by="group")
    found = {(each.name, each.part) for each in design.unidentified}
    assert found == {("residual[one]", "variance"), ("residual[two]", "determinant")}


def covariances(entry):
    known = np.tile(np.eye(2), (40, 1, 1))
    known[7] = entry
    return known


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({"n": -1}, {"weights": "n"}, "The weight `n` is negative in .*7"),
        ({"x": np.inf}, {"weights": "x"}, "`x` is infinite in .*7"),
        ({}, {"weights": [1, 2]}, "or 40 numbers"),
        ({}, {"weights": "N"}, "Did you mean `n`"),
        ({"se1": -1}, {"known_error": ERRORS}, "`se1` is negative in .*7"),
        ({"se0": np.nan}, {"known_error": ERRORS}, "known error of `y0` is missing .* in .*7"),
        ({}, {"known_error": {"y2": "se0"}}, "no response `y2`"),
        ({}, {"known_error": "se0"}, r"shape \(40, 2, 2\)"),
        ({}, {"known_error": covariances([[1, 2], [2, 1]])}, "not positive semidefinite in .*7"),
        ({}, {"known_error": covariances([[-1e-12, 0], [0, 1]])}, "semidefinite in .*7"),
        ({}, {"known_error": covariances([[1, 0.5], [0, 1]])}, "not symmetric in .*7"),
        ({}, {"residual_by": ["a", "b"]}, "one column's name"),
    ],
)
def test_refusals_name_the_row(table, change, options, message):
    table = table.copy()
    for column, value in change.items():
        table.loc[7, column] = value
    with pytest.raises(mm.MmanovaError, match=message):
        design_of("y0 + y1 ~ a", table, **options)


def test_a_weight_that_would_round_the_others_away_is_refused(table):
    def noise(weights):
        return design_of("y0 + y1 ~ a + x", table, weights=weights).residual.estimate

    with pytest.raises(mm.MmanovaError, match=r"typical one, .* in row 7\. .* give it 2e\+06"):
        noise(table.n.where(table.index != 7, 1e16))
    advised, largest = (noise(table.n.where(table.index != 7, each)) for each in (2e6, 1e11))
    np.testing.assert_allclose(advised, largest, rtol=1e-3)
    np.testing.assert_allclose(noise(table.n * 1e16), 1e16 * noise(table.n))


@pytest.mark.parametrize(
    "option, column, hint",
    [
        ("known_error", "vi", "metafor's name for variances"),
        ("known_error", "y0_var", "which may be `se0` and `se1`"),
        ("known_error", "sei", None),
        ("known_error", "se_variety", None),
        ("weights", "vi", "takes precisions"),
        ("weights", "inv_var", None),
    ],
)
def test_a_column_that_is_called_as_variances_are_gets_a_hint(table, option, column, hint):
    notes = design_of("y0 ~ a", table.assign(**{column: table.x}), **{option: column}).notes
    assert [hint in note for note in notes if f"`{option}` takes" in note] == [True] * bool(hint)

"""Multiple membership, `(1|mm(g1, g2))`."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import mmanova_ppl as mm
from models import multiple_membership
from support import FALSE_ALARM, excess, excess_of_means

NAME = "mm(a, b)"
LABELS = np.array([f"t{number}" for number in range(1, 13)], dtype=object)


def shares(table, labels=LABELS, columns=("a", "b")):
    return (table[list(columns)].to_numpy()[..., None] == np.asarray(labels)).mean(axis=1)


def with_responses(table, rng, labels=LABELS):
    values = shares(table, labels) @ rng.normal(scale=2, size=(len(labels), 2))
    values += rng.normal(size=values.shape)
    return table.assign(y=values[:, 0], z=values[:, 1])


def pairs(teams, **crossed):
    rows = [(*team, *rest) for team in teams for rest in product(*crossed.values())]
    table = pd.DataFrame(rows, columns=["a", "b", *crossed])
    return with_responses(table, np.random.default_rng(2))


@pytest.fixture(scope="module")
def pupils():
    """Simulated. The first label is only in `b`, and the last only in `a`."""
    rng = np.random.default_rng(1)
    columns = {"a": LABELS[1:], "b": LABELS[:-1], "c": LABELS, "sex": ["f", "m"]}
    table = pd.DataFrame({name: rng.choice(labels, 120) for name, labels in columns.items()})
    return with_responses(table.assign(x=rng.normal(size=120)), rng)


@pytest.fixture(scope="module")
def diallel():
    return pairs(combinations(LABELS, 2), block=["I", "II"])


@pytest.fixture(scope="module")
def fit(diallel):
    return mm.fit("y + z ~ block + (1|mm(a, b))", diallel, fixed=True, levels=True, rng=1)


def gls_levels(table, fit, fixed):
    """The mean of the levels of `y` given each draw of the variances, by dense algebra."""
    z = shares(table)
    contrasts = linalg.null_space(fixed.T).T
    left, values, right = np.linalg.svd(contrasts @ z, full_matrices=False)
    variances = fit.variances().sel(response="y")
    ratio = (variances.sel(batch="residual") / variances.sel(batch=NAME)).to_numpy()[..., None]
    return (values / (values**2 + ratio) * (left.T @ contrasts @ table["y"].to_numpy())) @ right


def test_z_has_an_equal_share_for_each_member_of_one_set_of_levels(pupils):
    design = mm.Model("y ~ a + (1 + x|mm(a, b, c))", pupils).design
    own, intercepts, slopes = design.batches
    assert design.factors["mm(a, b, c)"].labels == tuple(LABELS)
    assert own.n_levels == len(LABELS) - 1
    z, x = shares(pupils, columns="abc"), design.row_weights(slopes)[:, None]
    assert set(np.unique(3 * z)) >= {0, 1, 2}
    np.testing.assert_allclose(design.indicators(intercepts).toarray(), z)
    np.testing.assert_allclose(design.indicators(slopes).toarray(), x * z)


def test_the_cells_give_the_rows_cross_products(pupils):
    design = mm.Model("y ~ sex + x + (1 + x|mm(a, b)) + (1|mm(b, c))", pupils).design
    cells, dense = design.cells, {term: design.indicators(term).toarray() for term in design.terms}
    for left, right in product(design.terms, repeat=2):
        gram, column = dense[left].T @ dense[right], np.arange(right.n_levels)[:, None] + 1.0
        np.testing.assert_allclose(cells.gram(left, right).toarray(), gram, atol=1e-10)
        np.testing.assert_allclose(cells.times(left, right, column), gram @ column, atol=1e-10)
    y, whole = pupils[["y"]].to_numpy(), np.hstack(list(dense.values()))
    for term, columns in dense.items():
        np.testing.assert_allclose(cells.sums(term), columns.T @ (y - cells.shift), atol=1e-10)
    errors = linalg.null_space(whole.T).T @ y
    assert design.residual_df == len(errors)
    np.testing.assert_allclose(design.residual_scatter, errors.T @ errors)


def test_reml_is_lme4_s_with_its_zt_replaced():
    found = mm.Model("y1 ~ (1|mm(first, second))", multiple_membership.MODEL.table()).reml()
    assert found.log_likelihood == pytest.approx(-49.4348455, abs=1e-6)
    np.testing.assert_allclose(np.ravel(found.covariances), [1.220948, 0.468030], rtol=1e-4)
    np.testing.assert_allclose(np.ravel(found.coefficients), -0.297511, rtol=1e-4)


def test_members_that_are_always_alike_are_an_ordinary_batch():
    table = pairs(zip(LABELS, LABELS, strict=True), row=range(3))
    pooled, plain = (mm.fit(f"y + z ~ (1|{g})", table, draws=200, rng=1) for g in (NAME, "a"))
    assert pooled.engine == "analytic"
    np.testing.assert_allclose(pooled.covariances(), plain.covariances())


def test_the_order_of_a_row_s_members_does_not_matter(diallel, fit):
    swapped, chosen = diallel.copy(), np.random.default_rng(1).random(len(diallel)) < 0.5
    swapped.loc[chosen, ["a", "b"]] = diallel.loc[chosen, ["b", "a"]].to_numpy()
    again = mm.fit(fit.design.formula, swapped, fixed=True, levels=True, rng=1)
    np.testing.assert_allclose(again.levels(NAME), fit.levels(NAME), atol=1e-8)


def test_a_half_diallel_has_the_closed_form_and_the_levels_of_gls(diallel):
    fit = mm.fit("y ~ block + (1|mm(a, b))", diallel, fixed=True, levels=True, rng=1)
    assert fit.engine == "analytic"
    levels = fit.levels(NAME).sel(response="y").to_numpy()
    expected = gls_levels(diallel, fit, pd.get_dummies(diallel["block"]).to_numpy(float))
    assert excess_of_means(levels - expected, 0) < 1
    assert excess_of_means(levels - 1.05 * expected, 0) > 1


def test_its_analysis_of_variance_is_griffing_s(diallel, fit):
    y = diallel["y"] - diallel.groupby("block")["y"].transform("mean")
    fitted = shares(diallel) @ np.linalg.lstsq(shares(diallel), y)[0]
    line = fit.anova().loc[(NAME, "y")]
    assert line["df"] == len(LABELS) - 1
    assert line["sum_of_squares"] == pytest.approx(fitted @ fitted)


@pytest.mark.parametrize(
    ("right", "teams", "closed"),
    [
        ("(1|mm(a, b))", list(product(LABELS[:5], repeat=2)), True),
        ("x + (1 + x|mm(a, b))", list(combinations(LABELS[:7], 2)), True),
        ("(1|mm(a, b))", list(combinations(LABELS[:5], 2))[1:], False),
        # Every level is as often a member, but meets only its two neighbours.
        ("(1|mm(a, b))", list(zip(LABELS, np.roll(LABELS, 1), strict=True)), False),
        ("(1|mm(a, b)) + (1|a:b)", list(combinations(LABELS[:5], 2)), False),
    ],
)
def test_the_closed_form_needs_every_pair_to_meet_equally(right, teams, closed):
    assert (not mm.Model(f"y ~ {right}", pairs(teams, x=[0, 1, 3])).obstacles) == closed


def test_levels_that_always_go_together_count_once():
    table = pairs(zip(LABELS[::2], LABELS[1::2], strict=True), row=range(3))
    design = mm.Model("y ~ (1|mm(a, b))", table).design
    assert (design.term(NAME).free_df, design.residual_df) == (5, 12)
    with pytest.raises(mm.MmanovaError, match="group the rows in the same way"):
        mm.Model("y ~ (1|a) + (1|mm(a, b))", table)


def test_a_factor_s_slopes_lose_their_mean_only_to_its_fixed_effect(diallel):
    for right, df in ("block + (0 + block|mm(a, b))", 11), ("(0 + block|mm(a, b))", 12):
        design = mm.Model(f"y ~ {right}", diallel, fixed=True).design
        assert [term.df for term in design.batches] == [df, df]


def test_numbers_label_the_same_level_in_either_column():
    table = pd.DataFrame({"a": [1, 2, 10, 1, 2, 3], "b": [2.0, 10, 3, 3, np.nan, 2]})
    design = mm.Model("y ~ (1|mm(a,b))", table.assign(y=[1, 4, 2, 8, 5, 7.0])).design
    assert design.factors[NAME].labels == ("1", "2", "3", "10")
    assert any("repeat its label" in note for note in design.notes)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("(1|mm(a))", {}, "two or more different columns"),
        ("(1|mm(a, a))", {}, "two or more different columns"),
        ("(1|mm(a, b, weights = cbind(x, x)))", {}, "no options"),
        ("(1|mm(a, d))", {}, "no column `d`"),
        ("(1|mm(a, b):sex)", {}, "only have scalar slopes"),
        ("mm(a, b)", {"fixed": True}, "cannot be fixed"),
        ("(1|mm(a, b)) + (1|mm(b, a))", {}, "group the rows in the same way"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(pupils, right, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.Model(f"y ~ {right}", pupils, **options)


def test_members_that_tell_nothing_are_refused():
    with pytest.raises(mm.MmanovaError, match="No two rows share a level"):
        mm.Model("y ~ (1|mm(a, b))", pairs(zip(LABELS[::2], LABELS[1::2], strict=True)))
    with pytest.raises(mm.MmanovaError, match="Every row has the same members"):
        mm.Model("y ~ (1|mm(a, b))", pairs([LABELS[:2], LABELS[1::-1]], row=range(3)))


def test_predictions_are_the_mean_of_the_members_levels_new_ones_too(diallel, fit):
    base = fit.predict({"block": "I"}, error=False, without=NAME).to_numpy()
    rows = {
        "block": "I",
        "a": ["t1", "t1", "new", "t2", "new"],
        "b": ["t1", "t2", "new", "new", "newer"],
    }
    predicted = fit.predict(rows, error=False, rng=1)
    assert predicted["b"].to_numpy().tolist() == rows["b"]
    alone, both, new, mixed, two_new = np.moveaxis(predicted.to_numpy() - base, 2, 0)
    first, second = np.moveaxis(fit.levels(NAME).to_numpy(), 2, 0)[:2]
    np.testing.assert_allclose([alone, both], [first, (first + second) / 2], atol=1e-10)
    np.testing.assert_allclose(mixed, (second + new) / 2, atol=1e-10)
    squares = np.stack([new**2, 2 * two_new**2], 2) / fit.variances().sel(batch=[NAME]).to_numpy()
    assert excess_of_means(squares, 1) < 1
    np.testing.assert_allclose(fit.predict(error=False), fit.predict(diallel, error=False))


def test_a_row_s_variance_has_half_of_the_batch_s(fit):
    level, error = (fit.variances().sel(batch=name) for name in (NAME, "residual"))
    np.testing.assert_allclose(fit.intraclass(NAME), level / (level + 2 * error))
    shares = fit.r_squared()
    np.testing.assert_allclose(
        (shares["conditional"] - shares["marginal"]) / (1 - shares["marginal"]),
        fit.intraclass(NAME),
    )
    with pytest.raises(mm.MmanovaError, match="multiple membership"):
        fit.reliability(NAME, {"residual": 2})


def test_means_are_those_of_a_row_with_one_member(fit):
    rows = {"a": "t3", "b": "t3", "block": ["I", "II"]}
    expected = fit.predict(rows, error=False).mean("row")
    np.testing.assert_allclose(fit.means(NAME).sel({NAME: "t3"}), expected)


def test_it_is_printed_saved_and_loaded(fit, tmp_path):
    assert "levels: block 2, mm(a, b) 12" in str(fit)
    fit.save(tmp_path / "fit.nc")
    loaded, rows = mm.load(tmp_path / "fit.nc"), {"block": "I", "a": ["t1", "new"], "b": "t12"}
    assert str(loaded) == str(fit)
    for data in (None, rows):
        np.testing.assert_array_equal(loaded.predict(data, rng=1), fit.predict(data, rng=1))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["slopes", "gaps and weights", "related", "closed slopes"])
def test_the_other_engines_agree_with_nuts(pupils, case):
    kinship = pd.DataFrame(np.kron(np.eye(4), 0.5 + 0.5 * np.eye(3)), LABELS, LABELS)
    gaps = pupils.assign(z=pupils["z"].where(pupils.index % 7 > 0), w=1 + pupils.index % 3)
    formula, table, options = {
        "slopes": ("y ~ x + (1 + x|mm(a, b))", pupils, {}),
        "gaps and weights": ("y + z ~ (1|a) + (1|mm(a, b, c))", gaps, {"weights": "w"}),
        "related": ("y + z ~ (1|mm(a, b))", pupils, {"relationship": {NAME: kinship}}),
        "closed slopes": ("y ~ x + (1 + x|mm(a, b))", pairs(product(LABELS, LABELS), x=[0, 1]), {}),
    }[case]
    model, engine = mm.Model(formula, table, **options), "analytic" if "closed" in case else "gibbs"
    nuts = model.fit(engine="pymc", sampler="nuts", rng=2)
    for each in (engine, "marginal"):
        mm.agreement(model.fit(engine=each, rng=1), nuts, false_alarm=FALSE_ALARM).require()


@pytest.mark.slow
def test_a_large_simulated_table_gives_back_its_truth():
    rng, labels = np.random.default_rng(1), np.arange(300)
    table = pd.DataFrame({name: rng.choice(labels, 3000) for name in "ab"})
    table = with_responses(table, rng, labels)

    def scores(formula):
        variances = mm.fit(formula, table, engine="gibbs", rng=1).variances()
        logs = np.log(variances / np.array([[4.0], [1.0]]))
        return [logs.mean(["chain", "draw"]) / logs.std(["chain", "draw"])]

    assert excess(scores("y + z ~ (1|mm(a, b))")) < 1 < excess(scores("y + z ~ (1|a)"))

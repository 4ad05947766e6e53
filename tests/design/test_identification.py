"""What missing responses leave unidentified, and the hints for the usual slips."""

import numpy as np
import pytest
from layouts import crossing, design_of, with_responses
from scipy import stats

import mmanova_ppl as mm
from support import real_table


@pytest.fixture(scope="module")
def table():
    table = crossing(site=5, line=12, copy=4)
    return with_responses(table, 2, seed=0).assign(
        x=table.site.str[-1].astype(float), t=table["copy"].str[-1].astype(float)
    )


def only(table, where):
    return table.assign(y1=table.y1.where(table.eval(where)))


def parts(design):
    return {(each.name, each.part, *each.responses) for each in design.unidentified}


@pytest.mark.parametrize(
    "right, where, batches",
    [
        ("site + line", "x == 0", ["site"]),
        ("site + line + x", "x < 2", ["site"]),
        ("line", "x == 0 and t == 0", ["line", "residual"]),
        ("site/line", "t == 0", ["site:line", "residual"]),
        ("site/line", "line == 'line0'", ["site", "site:line"]),
        ("line + line:t", "t == 0", ["line", "line:t"]),
        ("line + (0 + t|line)", "t == 0", ["line:t"]),
        ("site*line", "t > 0 or x > 0", []),
    ],
)
def test_variances_that_one_response_cannot_show(table, right, where, batches):
    design = design_of(f"y0 + y1 ~ {right}", only(table, where))
    assert parts(design) == {(name, "variance", "y1") for name in batches}
    assert all(
        "`y1`" in each.reason and each.reason in design.notes for each in design.unidentified
    )


def test_responses_that_are_never_together(table):
    by_row = only(table, "t < 2").assign(y0=table.y0.where(table.t >= 2))
    design = design_of("y0 + y1 ~ site + line", by_row)
    assert parts(design) == {("residual", "covariance", "y0", "y1")}
    assert design.residual.df == 120 - 16
    by_site = only(table, "x < 2").assign(y0=table.y0.where(table.x >= 2))
    design = design_of("y0 + y1 ~ site + line", by_site)
    assert parts(design) == {(name, "covariance", "y0", "y1") for name in ("site", "residual")}
    assert design.term("site").free_df == 1


@pytest.mark.parametrize(
    "right, fixed, where, message",
    [
        ("x + line", (), "x == 1", "`x` has one value in the rows that have `y1`"),
        ("x + I(x**2) + line", (), "x < 2", r"`I\(x\*\*2\)` cannot be told .* have `y1`"),
        ("site + line", "site", "x > 0", "`y1` is missing in every row of `site0`"),
        ("site + copy", ["site", "copy"], "(x < 2) == (t < 2)", "`copy` cannot be told .* `y1`"),
        ("site*t", ["site", "site:t"], "x > 0 or t == 0", "`site:t` cannot be told .* `y1`"),
    ],
)
def test_a_flat_term_without_data_is_refused(table, right, fixed, where, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.Model(f"y0 + y1 ~ {right}", only(table, where), fixed=fixed)


def scattered():
    rng, table = np.random.default_rng(3), crossing(g=40, copy=4)[["g"]]
    values = rng.normal(size=(160, 8)) + rng.normal(size=(40, 8)).repeat(4, axis=0)
    values[rng.random(values.shape) < 0.3] = np.nan
    return table.assign(**{f"y{j}": column for j, column in enumerate(values.T)})


def test_each_response_has_its_own_least_squares():
    table = scattered()
    design = design_of(". ~ g", table)
    alone = [design_of(f"{name} ~ g", table).residual for name in design.responses]
    assert design.residual.df == min(each.df for each in alone)
    np.testing.assert_allclose(design.noise.diagonal(), [each.estimate[0, 0] for each in alone])
    assert np.linalg.eigvalsh(design.noise)[0] > 0
    assert parts(design) == {("residual", "determinant", *design.responses)}


@pytest.mark.slow
def test_scattered_gaps_fit():
    fit = mm.fit(". ~ g", scattered(), engine="gibbs", draws=2000, rng=1)
    assert fit.converged
    low, high = np.quantile(fit.standard_deviations().sel(batch="residual"), [0.025, 0.975], (0, 1))
    alone = np.sqrt(fit.design.noise.diagonal())
    assert ((low < alone) & (alone < high)).all()
    # No wider than if every response were as short of rows as the shortest.
    least, most = stats.chi2.interval(0.95, fit.design.residual.df - len(alone) + 1)
    assert (high / low < np.sqrt(most / least)).all()


@pytest.mark.slow
def test_a_correlation_that_only_the_levels_show_is_found():
    rng, table = np.random.default_rng(4), crossing(sire=150, sex=2, copy=6)
    sires = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 150)
    y = sires.repeat(6) + rng.normal(size=len(table))
    table = table.assign(
        ym=np.where(table.sex == "sex0", y, np.nan), yf=np.where(table.sex == "sex1", y, np.nan)
    )
    fit = mm.fit("ym + yf ~ sire", table, engine="gibbs", draws=1000, rng=1)
    assert any("their residual covariance is unknown" in note for note in fit.notes)
    low, high = np.quantile(fit.correlations()[..., 0, 1], [0.025, 0.975], (0, 1))
    assert 0.3 < low[0] < 0.6 < high[0] < 0.85
    assert low[1] < -0.7 and high[1] > 0.7


def hinted(formula, table, words, **options):
    return any(words in note for note in design_of(formula, table, **options).notes)


def test_a_text_factor_with_few_levels_may_be_meant_as_fixed(table):
    table = table.assign(sex=np.where(table.t < 2, "f", "m"))
    assert hinted("y0 ~ line + sex", table, 'fixed=["sex"]')
    assert hinted("y0 ~ site*sex + (1|line)", table, 'fixed=["site", "sex", "site:sex"]')
    assert not hinted("y0 ~ line + sex", table, "fixed=", fixed="sex")
    assert not hinted("y0 ~ (1|line) + (1|sex)", table, "fixed=")
    assert not hinted("y0 ~ line + site", table, "fixed=")


def test_labels_that_start_again_in_each_group(table):
    assert hinted("strength ~ batch + cask", real_table("pastes.csv"), "`(1|batch:cask)`")
    named = table.rename(columns={"site": "Group", "line": "subject"})
    assert not hinted("y0 ~ Group + subject", named, "recur")
    named["y0"] = np.random.default_rng(1).normal(size=len(named))
    assert hinted("y0 ~ Group + subject", named, "`(1|Group:subject)`")
    assert not hinted("y0 ~ Group/subject", named, "recur")
    assert not hinted("y0 ~ site + line", table, "recur")
    assert not hinted("score ~ Machine + C(Worker)", real_table("machines.csv"), "recur")


def test_a_long_table(table):
    long = table.melt(["site", "line"], ["y0", "y1"])
    assert hinted("value ~ site + line", long, "If `variable` names")
    assert hinted(
        "value ~ site + Trait", long.rename(columns={"variable": "Trait"}), "`Trait` names"
    )
    assert not hinted("y0 ~ site + line", table, "long")

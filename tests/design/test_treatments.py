"""Fixed treatments meet their interactions' variance, and lme4's spelling is lme4's model."""

import numpy as np
import pandas as pd
import pytest
from layouts import crossing
from scipy import stats

import mmanova_ppl as mm
from support import real_table

TREATMENTS = ["V", "N", "V:N"]
SPELLINGS = [
    ("V*N + (1|B/V)", {}),
    ("V*N + (1|B) + (1|V:B)", {"interactions": "centred"}),
    ("V*N + B/V", {}),
    ("V*N + B*V", {}),
    ("V*N + B*V", {"interactions": "free"}),
    ("B*V*N - B:N", {}),
    ("V*N + B + plot", {}),
    ("V*N + Error(B/V)", {"fixed": ()}),
]


@pytest.fixture(scope="module")
def oats():
    table = real_table("oats.csv").set_axis(["B", "V", "N", "Y"], axis=1)
    return table.assign(N=table.N.astype(str), plot=table.B + table.V)


def fit_oats(table, right, **options):
    return mm.fit(f"Y ~ {right}", table, **{"fixed": TREATMENTS, "rng": 1} | options)


def assert_textbook_width(difference):
    """The standard error is 7.08. Not knowing the variance makes it a t with about 10 df."""
    half_width = np.ptp(np.quantile(difference, [0.025, 0.975])) / 2
    assert 1.96 * 7.08 * 0.95 < half_width < stats.t.ppf(0.975, 10) * 7.08 * 1.1


@pytest.mark.parametrize("right, options", SPELLINGS)
def test_every_spelling_of_yates_s_oats_gives_the_textbook_s_answer(oats, right, options):
    fit = fit_oats(oats, right, **options)
    test = fit.wilks().loc["V"]
    assert (test.F, test.denominator_df) == pytest.approx((1.485, 10), abs=5e-4)
    assert test.p == pytest.approx(0.272, abs=5e-4)
    assert_textbook_width(fit.contrast("V", "Victory", "Marvellous"))
    levels = fit.levels("V")
    assert_textbook_width(levels.sel(V="Victory") - levels.sel(V="Marvellous"))


@pytest.mark.parametrize("engine", ["pymc", "gibbs"])
def test_the_samplers_give_the_textbook_s_width(oats, engine):
    fit = fit_oats(oats, "V*N + B*V", engine=engine)
    assert_textbook_width(fit.contrast("V", "Victory", "Marvellous"))


@pytest.mark.parametrize("right", ["V*N + B*V", "V*N + (1|B/V)"])
def test_a_new_block_s_varieties_carry_the_variance_of_plots(oats, right):
    fit = fit_oats(oats, right)
    rows = crossing(B=1, V=2, N=4).assign(V=np.repeat(["Victory", "Marvellous"], 4))
    means = fit.predict(rows.assign(N=np.tile(oats.N.unique(), 2)), error=False, rng=2).values[
        ..., 0
    ]
    difference = means[..., :4].mean(axis=-1) - means[..., 4:].mean(axis=-1)
    plots = fit.covariances().sel(batch="B:V").mean().item()
    known = fit.contrast("V", "Victory", "Marvellous").var().item()
    assert difference.var() == pytest.approx(known + 2 * plots, rel=0.12)


def null_rate(right, fixed, runs):
    """How many 95% intervals exclude a true zero, with a large interaction."""
    table, rng, excluded = crossing(subject=10, time=3, copy=3), np.random.default_rng(0), 0
    table["x"] = table.time.str[-1].astype(float)
    for _ in range(runs):
        effects = 2 * (
            rng.normal(size=(10, 1)) * [-1, 0, 1] if "x" in right else rng.normal(size=(10, 3))
        )
        y = (effects + 3 * rng.normal(size=(10, 1))).repeat(3) + rng.normal(size=90)
        fit = mm.fit(f"y ~ {right}", table.assign(y=y), fixed=fixed, draws=400, rng=rng)
        effect = fit.levels("x") if "x" in right else fit.contrast("time", "time0", "time2")
        excluded += np.quantile(effect, [0.025, 0.975]).prod() > 0
    return excluded


@pytest.mark.slow
@pytest.mark.parametrize("right, fixed", [("time*subject", "time"), ("x*subject", "x")])
def test_about_five_in_a_hundred_null_intervals_exclude_zero(right, fixed):
    low, high = stats.binom.interval(0.99, 150, 0.05)
    assert low <= null_rate(right, fixed, 150) <= high


def test_taking_the_subjects_as_the_only_ones_fails_that_test():
    assert null_rate("time*subject", ["time", "subject"], 30) > stats.binom.ppf(0.999, 30, 0.05)


@pytest.mark.parametrize(
    "right, options, name, centred",
    [
        ("(1|a) + (1|b) + (1|a:b)", {}, "a:b", ()),
        ("a*b + (1|b:a)", {}, "a:b", ()),
        ("(1|a) + (1|b) + (1|a:b)", {"interactions": "centred"}, "a:b", ("a", "b")),
        ("a*b", {"fixed": "a"}, "a:b", ("a",)),
        ("a*b", {"fixed": "a", "interactions": "centred"}, "a:b", ("a",)),
        ("a*b", {"fixed": ["a", "b"]}, "a:b", ("a", "b")),
        ("a*b*c", {"fixed": "a"}, "a:b:c", ("a",)),
        ("a*b*c", {"fixed": "a"}, "b:c", ("b", "c")),
        ("a*b*x", {"fixed": "a"}, "a:b:x", ("a",)),
        ("a*x", {}, "a:x", ("a",)),
        ("a*x", {"interactions": "free"}, "a:x", ()),
        ("x + (x|a)", {}, "a", ()),
        ("x + (x|a)", {"interactions": "centred"}, "a:x", ("a",)),
        ("(x|a)", {"interactions": "centred"}, "a", ()),
    ],
)
def test_what_is_centred_and_that_a_note_says_so(right, options, name, centred):
    table = crossing(a=4, b=4, c=4, t=3)
    table = table.assign(x=table.t.str[1].astype(float), y=np.sin(np.arange(len(table)) ** 2))
    model = mm.Model(f"y ~ {right}", table, **options)
    assert model.design.term(name).centred == centred
    notes = [note for note in model.notes if 'interactions="free"' in note]
    assert any(f"`{name}`" in note for note in notes) == bool(centred)


@pytest.mark.parametrize("interactions, persons", [(None, 0.4730), ("centred", 0.6596)])
def test_brennan_s_table_gives_lme4_s_variances(interactions, persons):
    formula = "Score ~ (1|Person) + (1|Task) + (1|Rater:Task) + (1|Person:Task)"
    fit = mm.fit(formula, real_table("brennan_3_2.csv"), interactions=interactions, draws=8)
    estimates = fit.moment_estimates().values.ravel()
    np.testing.assert_allclose(
        estimates[[0, 2, 3, 4]], [persons, 0.6475, 0.5596, 2.3803], atol=2e-4
    )
    assert (estimates[1] == pytest.approx(0.3253, abs=2e-4)) == (interactions is None)


@pytest.mark.parametrize(
    "counts, balance, sequential",
    [
        ([5, 5, 5, 5], "balanced and orthogonal", False),
        ([4, 8, 2, 4], "unbalanced only in its fixed terms", False),
        ([9, 2, 2, 9], "unbalanced only in its fixed terms", True),
    ],
)
def test_unequal_fixed_cells_are_not_called_balanced(counts, balance, sequential):
    table = pd.DataFrame(
        {"a": np.repeat(list("ppqq"), counts), "b": np.repeat(list("uvuv"), counts)}
    )
    table["y"] = np.random.default_rng(0).normal(size=len(table))
    fit = mm.fit("y ~ a + b", table, fixed=["a", "b"], draws=8)
    assert balance in str(fit.design)
    assert ("balanced and orthogonal" in str(fit)) == (len(set(counts)) == 1)
    assert any("sequential" in note for note in fit.notes) == sequential

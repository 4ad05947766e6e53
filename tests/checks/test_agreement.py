import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mmanova_ppl.checks.agreement import quantile_tests
from mmanova_ppl.checks.agreement.verdict import agreement
from mmanova_ppl.support.errors import MmanovaError
from support import FALSE_ALARM
from validation.chains import inverse_wishart_chains, labelled, sticky


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def pair(rng):
    return inverse_wishart_chains(rng), inverse_wishart_chains(rng)


def wisharts(rng, rank, size, length=500):
    rows = rng.standard_normal((4, length, 2, rank, size))
    return labelled(rows.mT @ rows)


def test_two_runs_of_one_sampler_agree(pair):
    check = agreement(*pair)
    assert check.verdict == "agree"
    assert not check.reasons
    assert set(check.table.loc["super"].loc["group"].index) == {
        *("trace", "total", "log_determinant", "variance(y1)", "variance(y2)"),
        "correlation(y1, y2)",
    }
    assert ("super", "group / residual", "determinant ratio") in check.table.index


def test_the_worst_quantity_has_its_direction_and_size(pair):
    a, b = pair
    a.loc[{"batch": "residual"}] *= 1.5
    check = agreement(a, b, labels=("mine", "theirs"))
    assert check.verdict == "disagree"
    assert check.worst.name[1] == "residual"
    assert check.worst["shift"] < -check.worst["limit"] < 0
    assert check.worst["a"] > check.worst["b"]
    assert "larger in `mine` than in `theirs`" in str(check)
    assert "smaller in `a` than in `b`" in str(agreement(b, a))
    assert (check.table.loc["super"].loc["group", "excess"] < 1).all()


def test_the_detectable_shift_is_caught_as_often_as_promised(rng):
    sizes = np.full((30, 2, 7), 2000.0)
    limit = quantile_tests.limits(sizes, 0.01)
    shift = quantile_tests.detectable(sizes, limit)[0]
    shares = rng.binomial(2000, [[0.5 + shift / 2], [0.5 - shift / 2]], (4000, 2, 1)) / 2000
    caught = quantile_tests.scores(shares, sizes[0, :, :1]) > limit[0, 3]
    assert stats.binomtest(int(caught.sum()), 4000, quantile_tests.POWER).pvalue > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_false_alarms_are_as_rare_as_stated(rng, memory):
    """One scalar at a rate of 20%, where a few hundred pairs can tell."""

    def alarms(use_sizes):
        found = quantile_tests.compare(
            tuple(inverse_wishart_chains(rng, 500, memory, 1).values[..., 0, 0, 0] for _ in "ab"), 0
        )
        sizes = found.sizes if use_sizes else np.full((2, 7), 2000.0)
        return (
            quantile_tests.scores(found.shares, sizes) > quantile_tests.limits(sizes, 0.2)
        ).any()

    most = stats.binom.isf(FALSE_ALARM, 200, 0.2)
    assert 0 < sum(alarms(True) for _ in range(200)) <= most
    if memory:
        assert sum(alarms(False) for _ in range(200)) > most


def test_autocorrelation_widens_the_limits(rng):
    a, b = (inverse_wishart_chains(rng, 4000) for _ in "ab")
    plain, slow = agreement(a, b), agreement(a, sticky(b, 0.75, 2))
    assert slow.verdict == "agree"
    # Staying with chance 3/4 divides the effective size by seven, which doubles the error.
    assert 1.8 < slow.detectable_shift / plain.detectable_shift < 2.4


def test_dependence_between_batches_is_compared(pair, rng):
    for side in pair:
        side.values[:, :, 1] = np.eye(2)
        side.values[:, :, 1] *= side.values[:, :, 0, :1, :1] ** 0.001
    a, b = pair
    assert agreement(a, b).verdict == "agree"
    b.values[:, :, 1] = rng.permutation(b.values[:, :, 1], axis=1)
    check = agreement(a, b)
    assert check.verdict == "disagree"
    assert "concordance" in check.worst.name[2]


def test_a_small_response_is_not_hidden_by_a_large_one(pair):
    units = np.outer([1e60, 1e-60], [1e60, 1e-60])
    a, b = (side * units for side in pair)
    assert agreement(a, b).verdict == "agree"
    check = agreement(a, b * np.outer([1, 1.3], [1, 1.3]))
    assert check.table.loc[("super", "group", "variance(y2)"), "excess"] > 1
    assert check.table.loc[("super", "group", "trace"), "excess"] < 1


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(-200, 200))
def test_units_order_and_sides_change_nothing(seed, power):
    rng = np.random.default_rng(seed)
    a, b = (inverse_wishart_chains(rng, 200) for _ in "ab")
    backwards = slice(None, None, -1)
    moved = b.isel(batch=backwards, response=backwards).transpose(..., "chain")
    first = agreement(a, b).table
    for table in agreement(a * 2.0**power, moved * 2.0**power).table, agreement(b, a).table:
        np.testing.assert_allclose(table["excess"], first["excess"], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rank_one_batches(rng, dtype):
    a, b = wisharts(rng, 1, 3), wisharts(rng, 1, 3)
    check = agreement(a, (b / 3 * 3).astype(dtype))
    assert check.verdict == "agree"
    assert "log_determinant" not in check.table.index.get_level_values("quantity")
    assert "Singular on both sides" in check.notes[0]
    assert agreement(a, abs(b)).verdict == "disagree"
    assert agreement(a, b + 1e-6 * np.eye(3)).verdict == "disagree"


def test_correlations_that_are_constant_but_for_rounding(rng):
    a, b = (wisharts(rng, 4, 1).values for _ in "ab")
    known = np.array([[1, 0.3], [0.3, 1]])
    assert agreement(labelled(a * known), labelled(b / 7 * known * 7)).verdict == "agree"
    check = agreement(labelled(a * known), labelled(b * known**1.01))
    assert check.verdict == "disagree"
    assert check.worst.name[2] == "correlation(y1, y2)"


def test_one_response_one_batch_one_chain(rng):
    a, b = (wisharts(rng, 4, 1, 1000).isel(chain=0, batch=0) for _ in "ab")
    check = agreement(a, b)
    assert check.verdict == "agree"
    assert list(check.table.index) == [("super", "group", "trace")]


@pytest.mark.slow
def test_many_responses_are_capped_and_the_note_says_so(rng):
    check = agreement(wisharts(rng, 60, 50, 150), wisharts(rng, 60, 50, 150))
    assert len(check.table) == 2 * (3 + 30 + 45) + 4
    assert "45 of 1,225 correlations" in check.notes[0]
    assert check.verdict != "disagree"


def test_both_populations_are_compared_where_both_sides_have_them(pair, rng):
    a, b = ({"super": side, "finite": inverse_wishart_chains(rng)} for side in pair)
    b["finite"] = b["finite"] * 2
    assert agreement(a, b).verdict == "disagree"
    assert "finite / super" in agreement(a, b).table.index
    assert agreement(a, b["super"]).verdict == "agree"
    assert agreement(a, b["finite"].assign_attrs(population="finite")).verdict == "disagree"


@pytest.mark.parametrize("length", [1, 3, 8, 60])
def test_too_few_draws_are_inconclusive(pair, length):
    check = agreement(pair[0], pair[1].isel(draw=slice(length)))
    assert check.verdict == "inconclusive"
    assert "`b` has too few draws" in str(check)


def test_few_draws_can_still_show_a_gross_error(pair):
    assert agreement(pair[0], 50 * pair[1].isel(draw=slice(90))).verdict == "disagree"


@pytest.mark.parametrize("fault", ["one chain apart", "drift", "frozen", "slow"])
def test_a_side_that_has_not_converged_is_inconclusive(pair, rng, fault):
    a, b = pair
    if fault == "one chain apart":
        b[0] *= 3
    elif fault == "drift":
        b = b * np.linspace(0.2, 3, 1000)[:, None, None, None]
    elif fault == "frozen":
        b.values[:] = b.values[0, 0]
    else:
        b = inverse_wishart_chains(rng, memory=0.998)
    check = agreement(a, b)
    assert check.verdict == "inconclusive"
    assert "`b` has not converged" in check.reasons[0]


def spoiled(array, value, place=(1, 7, 1, 0, 1)):
    array = array.copy()
    array.values[place] = value
    return array


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda b: spoiled(b, np.nan), "`b`.*`residual` holds NaN.*1 draw.*chain 1, draw 7"),
        (lambda b: spoiled(b, np.inf), "NaN or infinity"),
        (lambda b: spoiled(b, 1e3), "`residual` is not symmetric"),
        (lambda b: spoiled(b, -1.0, (0, 0, 0, 1, 1)), "`group` has a negative eigenvalue"),
        (lambda b: b.isel(batch=[0]), "batches do not match: only `a` has `residual`"),
        (lambda b: b.assign_coords(batch=["g", "residual"]), "only `b` has `g`"),
        (lambda b: b.isel(response=[0], response_bis=[0]), "responses do not match.*`y2`"),
        (lambda b: b.assign_coords(response_bis=["p", "q"]), "the columns `p` and `q`"),
        (lambda b: b.assign_coords(batch=["g", "g"]), "repeats the `batch` label `g`"),
        (lambda b: b.drop_vars("batch"), "no `batch` labels"),
        (lambda b: b.rename(draw="sample"), "has the dims"),
        (lambda b: b.isel(draw=slice(0)), "no draws"),
        (lambda b: b.astype(complex), "real matrices"),
        (lambda b: b.values, "Give a fit, the result"),
        (lambda b: {"finite": b}, "the same population"),
        (lambda b: {"sup": b}, "`population` cannot be 'sup'"),
        (lambda b: {"super": b, "finite": b[:2]}, "differ in chains"),
    ],
)
def test_bad_draws_get_an_error_that_says_which(pair, spoil, message):
    with pytest.raises(MmanovaError, match=message):
        agreement(pair[0], spoil(pair[1]))


@pytest.mark.parametrize("option", [{"false_alarm": 5}, {"false_alarm": "1%"}, {"labels": "ab"}])
def test_bad_options(pair, option):
    with pytest.raises(MmanovaError, match=f"`{next(iter(option))}` cannot be"):
        agreement(*pair, **option)


def test_the_plot_fails_exactly_where_the_table_does(pair):
    check = agreement(pair[0], pair[1] * 1.15)
    curves = check.curves
    outside = ((curves.differences < curves.low) | (curves.differences > curves.high)).any(axis=1)
    assert 0 < outside.sum() < len(outside)
    np.testing.assert_array_equal(outside, check.table["excess"] > 1)


def test_reports_show_any_label_and_are_written(pair, tmp_path):
    a, b = (side.assign_coords(batch=["<b>$\\x$\x1b", "residual"]) for side in pair)
    a[:, :, 0] *= 2
    check = agreement(a, b)
    assert "<b>" not in check._repr_html_() and "&lt;b&gt;" in check._repr_html_()
    assert "\x1b" not in str(check)
    check.write(tmp_path / "new")
    assert json.loads((tmp_path / "new/verdict.json").read_text())["verdict"] == "disagree"
    assert len(pd.read_csv(tmp_path / "new/quantities.csv")) == len(check.table)
    assert plt.imread(tmp_path / "new/ecdf.png").std() > 0
    with pytest.raises(MmanovaError, match="Cannot make the folder"):
        check.write(tmp_path / "new/verdict.txt")

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.simulate import one_way_covariances
from support import excess, real_table

FORMULA = "y1 + y2 + y3 ~ alpha"
TABLE = mm.simulate_one_way(3, 5, 15, rng=1)
TRUTH = dict(zip(("alpha", "residual"), one_way_covariances(3), strict=True))


def scores(found, expected, count):
    return (found - expected) / np.sqrt(expected * (1 - expected) / count)


def test_strong_batches_of_one_response_have_exact_coverage():
    truth = {"batch": 1e6, "batch:cask": 1e3, "residual": 1}
    table = real_table("pastes.csv")
    found = mm.coverage(
        "strength ~ batch/cask", table, truth, probability=0.8, replicates=600, draws=40, rng=1
    )
    exact = found.xs("total", level="criterion")
    assert excess([scores(exact[side], 0.1, 600) for side in ("too_high", "too_low")]) < 1
    assert excess([scores(exact["coverage"], 0.9, 600)]) > 1
    ratio = np.divide(*stats.chi2.ppf([0.9, 0.1], 9))
    assert exact.loc[("frequentist", "batch"), "ratio"] == pytest.approx(ratio)


def test_the_default_overstates_a_trace_at_five_levels_and_the_calibrated_prior_mends_it():
    default, calibrated = (
        mm.coverage(FORMULA, TABLE, TRUTH, priors=priors, replicates=300, draws=200, rng=1)
        for priors in (None, "calibrated")
    )
    trace = default.loc["super", "alpha", "trace"]
    assert excess([scores(trace["coverage"], 0.75, 300)]) < 1 and trace["too_low"] < 0.02
    assert scores(trace["coverage"], 0.9, 300) < -3.3
    assert scores(calibrated.loc["super", "alpha"]["coverage"], 0.9, 300).min() > -3.3
    assert (calibrated["ratio"] < default["ratio"])["super", "alpha"].all()


def test_a_singular_determinant_has_no_coverage_and_any_executor_gives_one_result(tmp_path):
    options = {"replicates": 6, "draws": 40, "rng": 1, "data": TABLE[:45], "truth": TRUTH}
    found = mm.coverage(FORMULA, **options)
    undefined = [("finite", "alpha", "determinant"), ("frequentist", "alpha", "determinant")]
    assert list(found.index[found["coverage"].isna()]) == undefined
    with ThreadPoolExecutor(2) as pool:
        for _ in range(2):
            again = mm.coverage(FORMULA, **options, executor=pool, checkpoint=tmp_path)
            pd.testing.assert_frame_equal(again, found)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"alpha": np.eye(3)}}, "no covariance for `residual`"),
        ({"truth": TRUTH | {"alpha": np.eye(2)}}, "must be 3 × 3"),
        ({"truth": TRUTH | {"alpha": -np.eye(3)}}, "not positive"),
        ({"probability": 95}, "between 0 and 1"),
        ({"draws": 10}, "from 40 up"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.coverage(FORMULA, **{"data": TABLE, "truth": TRUTH} | options)


def test_the_calibrated_prior_does_not_understate_a_determinant_at_ten_levels():
    table = mm.simulate_one_way(3, 10, 15, rng=1)
    found = mm.coverage(FORMULA, table, TRUTH, priors="calibrated", replicates=500, draws=80, rng=1)
    assert scores(found.loc["super", "alpha"]["coverage"], 0.91, 500).min() > -3.3


def test_bias_and_error_are_those_of_the_posterior_median():
    """With one variance the median is the sum of squares over a constant."""
    table = pd.DataFrame({"y": np.arange(7.0)})
    deviation = {"deviation": lambda m: m[..., 0, 0] ** 0.5, "trace": "trace"}
    found = mm.coverage(
        "y ~ 1", table, {"residual": 2.0}, criteria=deviation, replicates=500, draws=400, rng=1
    )
    assert list(found.index.unique("criterion")) == ["deviation", "trace"]
    own, unit = found.loc["super", "residual"], 2 / stats.chi2.median(6)
    for name, estimate, truth in (
        ("trace", stats.chi2(6, scale=unit), 2),
        ("deviation", stats.chi(6, scale=unit**0.5), 2**0.5),
    ):
        line, bias = own.loc[name], estimate.mean() - truth
        assert abs(line["bias"] - bias) < 3.3 * line["bias_standard_error"]
        assert line["bias_standard_error"] == pytest.approx(estimate.std() / 500**0.5, rel=0.17)
        assert line["rmse"] == pytest.approx(np.hypot(bias, estimate.std()), rel=0.17)
    assert own.loc["trace", "bias"] > 2 * own.loc["trace", "bias_standard_error"]
    assert own.loc["deviation", "coverage"] == pytest.approx(own.loc["trace", "coverage"], abs=0.01)
    assert found.loc["frequentist", "residual", "deviation"].isna().all()


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({"priors": {"Intercept": mm.Normal(50.0, 1.0)}}, {}),
        ({"priors": {"Intercept": mm.InverseWishart(4.0, 5, mean=50.0)}}, {"Intercept": np.eye(3)}),
        ({"correlation": np.eye(3)}, {}),
        pytest.param({"data": TABLE[1:45], "priors": "pseudo"}, {}, marks=pytest.mark.slow),
    ],
)
def test_it_takes_any_prior_that_some_engine_fits(options, more):
    truth = {"alpha": np.eye(3), "residual": np.eye(3)} | more
    options = {"data": TABLE, "criteria": ["trace", "log_determinant"]} | options
    found = mm.coverage(FORMULA, truth=truth, replicates=2, draws=40, rng=1, **options)
    assert found.loc[("super", "residual", "trace"), "rmse"] < 1
    assert set(found.index.unique("batch")) == set(truth)

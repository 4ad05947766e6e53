from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl import analytic
from mmanova_ppl.checks.calibration.generative import sample_prior
from mmanova_ppl.checks.calibration.tally import LIKELIHOOD
from models import catalogue
from models._tables import layout, with_responses
from support import FALSE_ALARM

OPTIONS = {"draws": 200, "rng": 1, "false_alarm": FALSE_ALARM}


@pytest.fixture(scope="module")
def model():
    """With a fixed factor and a common slope, whose priors are improper."""
    table = layout(a=4, b=2, row=2).assign(x=np.tile([0.0, 5.0], 8))
    table = with_responses(table, np.random.default_rng(1), 2, {})
    priors = {"a": mm.InverseWishart(4.0, 4), "residual": mm.InverseWishart(4.0, 5)}
    return mm.Model("y1 + y2 ~ a + b + x", table, fixed="b", priors=priors)


def test_the_closed_form_is_calibrated(model, tmp_path):
    check = mm.calibrate(model, **OPTIONS)
    assert check.verdict == "agree"
    assert (check.engine, check.poor_fits) == ("analytic", 0)
    assert check.ranks.shape == (200, len(check.table))
    assert {"", "super", "finite", "levels"} == set(check.table.index.get_level_values(0))
    assert ("levels", "b", "first level(y1)") in check.table.index
    assert "200 simulated truths" in check._repr_html_()
    check.write(tmp_path)
    assert "Verdict: agree" in (tmp_path / "verdict.txt").read_text()


def test_only_the_likelihood_catches_an_engine_that_ignores_the_data(model):
    check = mm.calibrate(model, engine=sample_prior, replicates=100, **OPTIONS)
    assert check.verdict == "disagree"
    assert [key[2] for key in check.table.query("excess > 1").index] == [LIKELIHOOD]
    curves = check.curves
    outside = ((curves.differences < curves.low) | (curves.differences > curves.high)).any(axis=1)
    np.testing.assert_array_equal(outside, check.table["excess"] > 1)


def test_a_wrong_closed_form_is_caught_with_its_direction(model):
    def too_few_df(design, priors, **options):
        return analytic.sample(design.with_residual(df=5), priors, **options)

    check = mm.calibrate(model, engine=too_few_df, replicates=60, **OPTIONS)
    assert check.verdict == "disagree"
    assert check.table.loc[("super", "residual", "log_determinant"), "shift"] > 0.3


@pytest.mark.parametrize("says_so", [True, False])
def test_unconverged_fits_leave_the_verdict_open(model, says_so):
    def doubtful(design, priors, **options):
        draws = sample_prior(design, priors, **options)
        if says_so:
            return replace(draws, converged=False)
        return replace(draws, levels={**draws.levels, "x": draws.levels["x"].cumsum(axis=1)})

    check = mm.calibrate(model, engine=doubtful, replicates=20, **OPTIONS)
    assert check.verdict == "inconclusive"
    assert "20 of 20 fits" in check.reasons[0]


def test_it_resumes_on_any_executor_whatever_was_fitted_between(model, tmp_path):
    mm.calibrate(model, replicates=3, checkpoint=tmp_path, **OPTIONS)
    model.fit(draws=8)
    with ThreadPoolExecutor(2) as pool:
        resumed = mm.calibrate(model, replicates=6, checkpoint=tmp_path, executor=pool, **OPTIONS)
    assert len(list(tmp_path.iterdir())) == 1
    pd.testing.assert_frame_equal(resumed.ranks, mm.calibrate(model, replicates=6, **OPTIONS).ranks)
    assert resumed.verdict == "inconclusive"
    assert "Too few replicates" in resumed.reasons[0]


def test_an_unbalanced_model_goes_to_the_sweep():
    check = mm.calibrate(catalogue()["unbalanced_missing"].model(), replicates=2, rng=1)
    assert (check.engine, check.verdict) == ("gibbs", "inconclusive")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("nested", {}, "improper for `lot`, `lot:cask` and `residual`"),
        ("known_correlation", {}, "improper"),
        ("unbalanced_missing", {"engine": "analytic"}, "closed form does not apply"),
        ("inverse_wishart", {"engine": "stan"}, "`engine` cannot be"),
        ("inverse_wishart", {"draws": 50}, "`draws` cannot be 50"),
        ("inverse_wishart", {"engine": lambda *_, **__: None}, "must return a `Draws`"),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.calibrate(catalogue()[name].model(), **options)


def test_an_engine_of_ones_own_needs_only_public_names():
    table = pd.DataFrame({"y": np.arange(6.0)})
    model = mm.Model("y ~ 1", table, priors={"residual": mm.InverseWishart(4.0, 5)})

    def own(design, priors, *, draws, rng):
        y = design.rows.response_matrix()
        variance = (4 + 6 * y.var()) / rng.chisquare(5 + 5, (1, draws, 1, 1))
        mean = rng.normal(y.mean(), np.sqrt(variance / 6))
        return mm.assemble_draws(
            design, priors, covariances={"residual": variance}, levels={"Intercept": mean}
        )

    def pivot(point):
        return (point["Intercept_levels"] - point["y"].mean()) ** 2 / point["covariance"][0, 0]

    check = mm.calibrate(model, engine=own, quantities={"z": pivot}, replicates=100, **OPTIONS)
    assert check and ("function", "z[0]", "value") in check.table.index
    draws = own(model.design, model.priors, draws=2000, rng=np.random.default_rng(1))
    assert isinstance(draws.finite, mm.DenseCovariances)
    assert isinstance(draws.diagnostics, mm.Diagnostics)
    mine = mm.Fit(model.design, model.priors, draws)
    assert mm.agreement(mine, model.fit(rng=2), false_alarm=FALSE_ALARM)
    with pytest.raises(mm.MmanovaError, match=r"for `residual`.*\(chain, draw, 1, 1\)"):
        mm.assemble_draws(model.design, model.priors, covariances={"residual": [1.0]}, levels={})

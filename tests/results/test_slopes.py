"""Correlated slopes and curves, in every result."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mmanova_ppl as mm
from mmanova_ppl.results.display.report import page
from mmanova_ppl.results.predict.new_rows import fitted_column
from mmanova_ppl.results.sources import contributions, source_names
from support import PROBABILITIES, excess, real_table

PAIR = ("g", "g:t")


@pytest.fixture(scope="module")
def fan_table():
    """Simulated lines that fan out from nearly one start, for two responses."""
    rng = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([range(30), range(8)], names=["g", "t"]).to_frame(False)
    starts, slopes = rng.normal(size=(2, 30, 2))[:, table["g"]] @ np.array([[1, 0.5], [0, 1]])
    table[["y", "z"]] = starts + 3 * slopes * table[["t"]].to_numpy() + rng.normal(size=(240, 2))
    return table.astype({"g": str})


@pytest.fixture(scope="module")
def fan(fan_table):
    return mm.fit("y + z ~ t + (1 + t|g)", fan_table, draws=2000, rng=1)


@pytest.fixture(scope="module", params=["poly", "ns"])
def curved(request, climate_table):
    curve = f"{request.param}(decade, 3)"
    formula = f"tas + pr ~ model + scenario + {curve} + model:{curve}"
    return curve, mm.fit(formula, climate_table, draws=200, rng=1)


def test_results_at_zero_are_a_change_of_basis(fan):
    joint = fan.draws.joint["g + g:t"]
    np.testing.assert_array_equal(fan.covariances(between=PAIR), joint[..., :2, 2:])
    move = np.kron([[1, -3.5], [0, 1]], np.eye(2))
    moved, at = move @ joint @ move.T, {"t": 0}
    np.testing.assert_allclose(fan.covariances(at=at).sel(batch="g"), moved[..., :2, :2])
    np.testing.assert_allclose(fan.covariances(between=PAIR[::-1], at=at), moved[..., 2:, :2])
    expected = moved[..., 0, 3] / np.sqrt(moved[..., 0, 0] * moved[..., 3, 3])
    np.testing.assert_allclose(fan.correlations(between=PAIR, at=at)[..., 0, 1], expected)
    points = np.quantile(np.linalg.det(moved[..., :2, :2]), PROBABILITIES)
    np.testing.assert_allclose(fan.summary(at=at).loc["super", "g", "determinant"], points, 1e-4)


def test_levels_at_a_point_are_the_predictions_there(fan):
    at = {"t": 6}
    levels = fan.levels("g", at=at)
    means = fan.predict({"g": levels["g"].to_numpy(), "t": 6}, error=False).to_numpy()
    np.testing.assert_allclose(levels + fan.levels("Intercept", at=at), means, atol=1e-9)
    spread = fan.standard_deviations("finite", at=at).sel(batch="g")
    np.testing.assert_allclose(spread, means.std(axis=2, ddof=1))


def test_sleepstudy_beside_lme4_at_zero():
    fit = mm.fit("Reaction ~ Days + (Days|Subject)", real_table("sleepstudy.csv"), rng=1)
    at, pair = {"Days": 0}, ("Subject", "Subject:Days")
    # lme4's REML estimates must lie within the middle half of the posterior.
    assert 0.25 < (fit.correlations(between=pair, at=at) < 0.066).mean() < 0.75
    assert 0.25 < (fit.covariances(at=at).sel(batch="Subject") < 612.1).mean() < 0.75
    assert (fit.covariances().sel(batch="Subject") < 612.1).mean() < 0.01


def test_lines_that_fan_out_have_no_share_at_their_start(fan, fan_table):
    independent = mm.fit("y + z ~ g*t", fan_table, draws=200, rng=1)
    own, other = (fit.shares("super", at={"t": 0}).loc[0, "g", "y"] for fit in (fan, independent))
    assert own["q2.5"] < 0.5 < own["q97.5"] < 0.8
    assert other["q2.5"] > 0.98
    assert "write `(1 + t|g)`" in " ".join(independent.notes)
    assert "assumed, not estimated" in independent.correlations(between=PAIR).attrs["notes"]
    assert not any("fitted as independent" in note for note in fan.notes)


def test_independent_levels_seldom_bring_the_note(fan_table):
    rng, noted = np.random.default_rng(2), 0
    for _ in range(60):
        starts, slopes = rng.normal(size=(2, 30)).repeat(8, axis=1)
        y = starts + slopes * (fan_table["t"] - 3.5) + rng.normal(size=240)
        fit = mm.fit("y ~ g*t", fan_table.assign(y=y), draws=4, rng=1)
        noted += any("fitted as independent" in note for note in fit.notes)
    assert noted <= 4


def test_a_new_level_has_correlated_intercepts_and_slopes(fan):
    new = fan.predict({"g": "new", "t": [0, 7]}, error=False, rng=1)
    scores = []
    for row, t in enumerate([0, 7]):
        level = new.isel(row=row) - fan.levels("Intercept", at={"t": t})
        standard = level / fan.standard_deviations(at={"t": t}).sel(batch="g")
        scores.append(((standard**2).mean(["chain", "draw"]) - 1) / np.sqrt(2 / 2000))
    assert excess(scores) < 1


def test_the_correlation_is_printed_reported_and_in_the_tree(fan):
    median = float(fan.correlations(between=PAIR)[..., 0, 0].median())
    for output in (str(fan), fan._repr_html_(), page(fan)):
        assert f"{median:.2f} (" in output.partition("Correlations of intercepts and slopes")[2]
    joint = fan.tree["posterior"]["g + g:t_covariance"]
    assert list(joint["g + g:t_entry"]) == ["g:y", "g:z", "g:t:y", "g:t:z"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.covariances(between="model"), "two batches"),
        (lambda fit: fit.covariances(between=("model", "scenario")), "different levels"),
        (lambda fit: fit.covariances(at={"decade": [0, 1]}), "one value"),
    ],
)
def test_bad_requests(climate, call, message):
    with pytest.raises(mm.MmanovaError, match=message):
        call(climate)


def test_a_curve_is_one_source(curved):
    curve, fit = curved
    name = f"model:{curve}"
    parts = contributions(fit.design, fit.draws, "finite")
    assert list(parts) == source_names(fit.design)
    assert set(parts) == {"model", "scenario", curve, name, "residual"}
    rows = pd.MultiIndex.from_product([fit.design.factors["model"].labels, range(2010, 2100, 10)])
    rows = rows.to_frame(False, ["model", "decade"]).assign(scenario="scenario1")
    means = fit.predict(rows, error=False).to_numpy().reshape(*fit.draws.shape, 13, 9, 2)
    changes = means - means.mean(axis=3, keepdims=True)
    np.testing.assert_allclose(parts[name], changes.var(axis=2, ddof=1).mean(axis=2))
    np.testing.assert_allclose(parts[curve], changes.mean(axis=2).var(axis=2))
    pooled = fit.covariances("finite").sel(batch=name)
    np.testing.assert_allclose(np.einsum("...ii->...i", pooled), parts[name])
    found = fit.criterion("determinant", "finite").sel(batch=name)
    np.testing.assert_allclose(found, np.linalg.det(pooled))
    assert 0 <= fit.compare(name, "residual") <= 1
    sizes, _, deviations = str(fit).partition("Standard deviations")
    assert f"{curve}[1]" not in sizes + str(fit.summary())
    assert f"{name}[1]" in deviations


def test_shares_along_a_curve(curved, climate_table):
    _, fit = curved
    np.testing.assert_allclose(fitted_column(fit.design, "decade"), climate_table["decade"])
    at = {"decade": 2035}
    variances = fit.standard_deviations("finite", at=at).sel(response="tas") ** 2
    variances = variances.sel(batch=["model", "scenario", "residual"])
    expected = np.quantile(variances.sel(batch="model") / variances.sum("batch"), PROBABILITIES)
    np.testing.assert_allclose(fit.shares(at=at).loc[2035, "model", "tas"], expected)
    axis = fit.plot_shares(along="decade", responses="tas", ax=Figure())
    assert axis.get_xlim() == pytest.approx((2010, 2090))

"""Shares of variance, against the spread of the fitted curves themselves."""

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.results.sources import contributions
from mmanova_ppl.simulate import CLIMATE_FORMULA
from support import PROBABILITIES


def test_a_common_slope_counts_by_the_variance_that_it_adds(climate, climate_table):
    time = (climate_table["decade"] - 2050).to_numpy()
    for name, column in {"decade": time, "I(decade**2)": time**2}.items():
        slope = climate.levels(name).to_numpy()[0, :5]
        added = (slope[:, None] * column[:, None]).var(axis=1)
        np.testing.assert_allclose(
            contributions(climate.design, climate.draws, "finite")[name][0, :5], added
        )


@pytest.mark.parametrize("population", ["finite", "super"])
def test_shares_ignore_the_units_of_covariates_and_responses(climate, climate_table, population):
    table = climate_table.assign(
        decade=climate_table["decade"] / 10 - 7, pr=climate_table["pr"] * 1e7
    )
    changed = mm.fit(CLIMATE_FORMULA, table, rng=1)
    np.testing.assert_allclose(changed.shares(population), climate.shares(population), rtol=1e-5)


def test_shares_at_a_point_follow_the_curves(climate):
    time = 2010 - 2050
    variances = climate.standard_deviations("finite") ** 2
    parts = {name: variances.sel(batch=name, drop=True) for name in ("model:scenario", "residual")}
    for name in ("model", "scenario"):
        curves = climate.levels(name) + time * climate.levels(f"{name}:decade")
        parts[name] = curves.var(name, ddof=1)
    expected = (parts["scenario"] / sum(parts.values())).sel(response="tas")
    found = climate.shares(at={"decade": [2010, 2090]}).loc[2010, "scenario", "tas"]
    np.testing.assert_allclose(found, np.quantile(expected, PROBABILITIES))


def test_curves_that_fan_out_have_no_share_at_their_start():
    table = pd.MultiIndex.from_product([list("abcde"), range(10)], names=["g", "t"]).to_frame(False)
    noise = np.random.default_rng(1).normal(size=50)
    table["y"] = np.repeat([-6, -3, 0, 3, 6], 10) * table["t"] + noise
    shares = mm.fit("y ~ g*t", table, rng=1).shares(at={"t": [0, 9]})["q50"]
    assert shares.loc[0, "g", "y"] < 0.6
    assert shares.loc[9, "g", "y"] > 0.999


def test_superpopulation_shares_at_a_point_add_independent_terms(climate):
    variances = (climate.standard_deviations() ** 2).sel(response="pr")
    weights = np.array([40**2 if "decade" in name else 1 for name in variances["batch"].values])
    parts = variances * weights
    expected = parts.sel(batch=["model", "model:decade"]).sum("batch") / parts.sum("batch")
    found = climate.shares("super", at={"decade": 2090}).loc[2090, "model", "pr"]
    np.testing.assert_allclose(found, np.quantile(expected, PROBABILITIES))


def test_a_fixed_term_counts_by_its_levels_in_both_populations(climate_table):
    fit = mm.fit("tas ~ model + scenario", climate_table, fixed="scenario", draws=200, rng=1)
    parts = [
        contributions(fit.design, fit.draws, population)["scenario"]
        for population in ("finite", "super")
    ]
    np.testing.assert_array_equal(*parts)
    assert "fixed" in str(fit)
    with pytest.raises(mm.MmanovaError, match="is fixed"):
        fit.compare("model", "scenario", population="super")


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"decades": 1}, "Did you mean `decade`"),
        ({"decade": "soon"}, "soon"),
        ({"decade": []}, "no rows or values"),
        ({"decade": np.nan}, "not finite"),
        (2010, "maps covariates"),
    ],
)
def test_bad_points_are_refused(climate, at, message):
    with pytest.raises(mm.MmanovaError, match=message):
        climate.shares(at=at)


def test_dates_mean_in_at_what_they_meant_in_the_table(climate_table):
    start = pd.Timestamp("2000-01-01")
    dated = climate_table.assign(decade=start + pd.to_timedelta(climate_table["decade"], "D"))
    fits = [mm.fit("tas ~ model*decade", t, draws=100, rng=1) for t in (climate_table, dated)]
    last = dated["decade"].max()
    found = fits[1].shares(at={"decade": [last]}).loc[last]
    np.testing.assert_allclose(found, fits[0].shares(at={"decade": 2090}), rtol=1e-6)


def test_finite_shares_at_a_point_need_the_levels(climate_table):
    fit = mm.fit(CLIMATE_FORMULA, climate_table, draws=100, rng=1, levels=False)
    assert len(fit.shares()) == 16
    with pytest.raises(mm.MmanovaError, match="levels=True"):
        fit.shares(at={"decade": 2010})

"""Predictions, against closed forms and simulated new levels."""

import itertools
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.results.predict.new_levels import exchangeable_noise
from mmanova_ppl.results.sources import contributions
from support import PROBABILITIES, excess, quantile_scores, real_table

NORMAL_POINTS = stats.norm.ppf(PROBABILITIES)


def normal_excess(values, variance):
    """Below one if (chain, draw) `values` are N(0, variance), draw by draw."""
    return excess([quantile_scores(np.asarray(values / np.sqrt(variance)), NORMAL_POINTS)])


def variance_of(fit, batch, response):
    return fit.standard_deviations().sel(batch=batch, response=response, drop=True) ** 2


class UnitVectors:
    """A generator whose every normal is its own unit vector, so that covariances are exact."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, shape):
        count = int(np.prod(shape[:-1]))
        self.used += count
        assert self.used <= shape[-1]
        return np.eye(count, shape[-1], self.used - count).reshape(shape)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.integers(2, 4), max_size=3), st.randoms(use_true_random=False))
def test_new_cells_are_free_levels_measured_from_the_observed_means(sizes, random):
    # Two outer groups, of which the second is new, and two new labels for each centred factor.
    grid = np.array(list(itertools.product(range(2), *(range(size + 2) for size in sizes))))
    centrings = [np.eye(size + 2) - (np.arange(size + 2) < size) / size for size in sizes]
    operator = reduce(np.kron, centrings, np.eye(2))
    covariance = operator @ operator.T
    is_new = (grid >= [1, *sizes]).any(axis=1)
    chosen = random.sample(list(np.flatnonzero(is_new)), min(int(is_new.sum()), 12))
    cells = grid[chosen]
    noise = exchangeable_noise(
        UnitVectors(), cells[:, 0], cells[:, 1:], np.array(sizes, int), (400,)
    )
    np.testing.assert_allclose(noise @ noise.T, covariance[np.ix_(chosen, chosen)], atol=1e-12)
    np.testing.assert_allclose(covariance[np.ix_(chosen, ~is_new)], 0, atol=1e-12)


def three_levels(rng):
    levels = rng.normal(size=3)
    values = levels.repeat(2) + 1e-3 * rng.normal(size=6)
    return pd.DataFrame({"g": list("aabbcc"), "y": values})


def test_a_new_level_follows_student_s_prediction_interval():
    table = three_levels(np.random.default_rng(1))
    means = table.groupby("g")["y"].mean()
    draws = mm.fit("y ~ g", table, draws=20_000, rng=1).predict({"g": "new"}, rng=2)[..., 0, 0]

    def against(factor):
        points = stats.t.ppf(PROBABILITIES, 2, means.mean(), means.std() * np.sqrt(factor))
        return excess([quantile_scores(draws, points)])

    assert against(1 + 1 / 3) < 1
    assert against(1) > 1


@pytest.mark.slow
def test_intervals_cover_simulated_new_levels():
    rng, covered = np.random.default_rng(1), []
    for _ in range(400):
        table = three_levels(rng)
        draws = mm.fit("y ~ g", table, draws=200, rng=rng).predict(
            {"g": "new"}, error=False, rng=rng
        )
        ends = np.quantile(draws, [0.25, 0.75], method="weibull")
        # The same interval without the uncertainty of the observed levels' mean.
        narrow = ends.mean() + (ends - ends.mean()) * np.sqrt(3 / 4)
        covered.append(np.diff(stats.norm.cdf([ends, narrow])).ravel())
    scores = (np.mean(covered, axis=0) - 0.5) / stats.sem(covered)
    assert excess([scores[0]]) < 1
    assert excess([scores[1]]) > 1


def test_observed_rows_add_up_their_levels(climate):
    cell, time = {"model": "model03", "scenario": "scenario2"}, 30
    expected = (
        climate.levels("Intercept")
        + climate.levels("decade") * time
        + climate.levels("I(decade**2)") * (time**2 - np.mean(np.arange(-40, 41, 10) ** 2))
        + climate.levels("model:scenario").sel(cell, drop=True)
    )
    for name, label in cell.items():
        curve = climate.levels(name) + time * climate.levels(f"{name}:decade")
        expected = expected + curve.sel({name: label}, drop=True)
    found = climate.predict({**cell, "decade": 2080}, error=False)
    assert found.dims == ("chain", "draw", "row", "response")
    np.testing.assert_allclose(found[:, :, 0], expected)


def test_errors_have_the_residual_covariance(climate):
    row = {"model": "model01", "scenario": "scenario1", "decade": 2010}
    errors = (climate.predict(row, rng=1) - climate.predict(row, error=False)).to_numpy()[:, :, 0]
    covariance = climate.covariances().sel(batch="residual").to_numpy()

    def against(matrix):
        squares = np.einsum("cdi,cdij,cdj->cd", errors, np.linalg.inv(matrix), errors)
        return excess([quantile_scores(squares, stats.chi2.ppf(PROBABILITIES, 2))])

    assert against(covariance) < 1
    assert against(covariance * np.eye(2)) > 1


def test_a_new_label_is_shared_by_its_rows(climate):
    rows = {"model": ["x", "x", "y"], "scenario": "scenario1", "decade": 2050}
    found = climate.predict(rows, error=False, rng=1).sel(response="tas")
    np.testing.assert_array_equal(found[..., 0], found[..., 1])
    # The shared mean cancels between two new models, and the interaction is centred over three.
    main, cells = (variance_of(climate, name, "tas") for name in ("model", "model:scenario"))
    difference = found[..., 2] - found[..., 0]
    assert normal_excess(difference, 2 * (main + cells * 2 / 3)) < 1
    assert normal_excess(difference, main + cells * 2 / 3) > 1


def test_a_new_model_s_interaction_sums_to_zero_over_the_observed_scenarios(climate_table):
    fit = mm.fit("tas + pr ~ model*scenario", climate_table, draws=100, rng=1)
    labels = fit.design.factors["scenario"].labels
    found = fit.predict({"model": "new", "scenario": list(labels)}, error=False, rng=1)
    alone = fit.predict({"model": "new", "scenario": labels[0]}, error=False, rng=1)
    # One seed gives both calls the same new main effect, so what is left is the interaction.
    interaction = alone[:, :, 0] - fit.levels("scenario")[:, :, 0] - found.mean("row")
    variance = variance_of(fit, "model:scenario", "tas") * (1 + 1 / 13) * 2 / 3
    assert normal_excess(interaction.sel(response="tas"), variance) < 1


def test_a_new_nested_label_is_a_plain_draw_within_its_parent():
    fit = mm.fit("strength ~ batch/cask", real_table("pastes.csv"), draws=20_000, rng=1)
    found = fit.predict({"batch": ["A", "B"], "cask": "new"}, error=False, rng=1)[..., 0]
    parents = (fit.levels("Intercept") + fit.levels("batch").sel(batch=["A", "B"])).squeeze()
    casks = found.to_numpy() - parents.to_numpy()
    variance = variance_of(fit, "batch:cask", "strength").to_numpy()
    assert normal_excess(casks[..., 0], variance) < 1
    assert normal_excess(casks[..., 0], variance * 4 / 3) > 1
    assert normal_excess(casks[..., 0] - casks[..., 1], 2 * variance) < 1


def test_predictions_return_to_the_table_s_units(climate_table):
    row = {"model": "new", "scenario": "scenario1"}
    found = [
        mm.fit("tas + pr ~ model + scenario", climate_table, standardize=on, draws=100, rng=1)
        for on in (False, True)
    ]
    np.testing.assert_allclose(*(fit.predict(row, rng=1) for fit in found), rtol=1e-6)


def test_an_empty_cell_uses_its_latent_level(gappy, gappy_table):
    grid = {"a": "p", "b": list("uvwx"), "x": gappy_table["x"].mean()}
    mean = gappy.predict(grid, error=False).mean("row")
    expected = (gappy.levels("Intercept") + gappy.levels("a").sel(a="p")) * gappy.design.scales
    np.testing.assert_allclose(mean, expected, atol=1e-7)


def test_a_known_correlation_colours_the_errors(wide):
    errors = wide.predict({"g": "a"}, rng=1) - wide.predict({"g": "a"}, error=False)
    scaled = (errors / np.sqrt(variance_of(wide, "residual", "y0"))).to_numpy().reshape(400, -1)
    innovations = (scaled[:, 1:] - 0.5 * scaled[:, :-1]).reshape(4, -1)
    assert normal_excess(innovations, 0.75) < 1
    assert normal_excess(innovations, 1) > 1


@pytest.fixture(scope="module")
def related():
    """A relationship matrix and a matrix covariate, in one fit through PyMC."""
    rng, labels = np.random.default_rng(5), list("abcdefgh")
    kinship = pd.DataFrame(0.8 ** np.abs(np.subtract.outer(range(8), range(8))), labels, labels)
    table = pd.DataFrame({"g": np.repeat(labels[:7], 4)})
    table[["y", "z"]] = rng.normal(size=(28, 2)) + 3 * rng.normal(size=(7, 2)).repeat(4, axis=0)
    matrices = rng.normal(size=(28, 2, 2))
    options = {"relationship": {"g": kinship}, "matrix_covariates": {"X": matrices}}
    return mm.fit("y + z ~ g + X", table, draws=2000, rng=1, **options), kinship, matrices


def test_a_new_relative_regresses_on_its_kin(related):
    fit, kinship, matrices = related
    options = {"error": False, "matrix_covariates": {"X": matrices.mean(axis=0)[None]}}
    found = fit.predict({"g": "h"}, relationship={"g": kinship}, rng=1, **options)[:, :, 0]
    # In a chain of relatives, only the nearest matters.
    left = (found - fit.levels("Intercept") - 0.8 * fit.levels("g").sel(g="g")).sel(response="y")
    assert normal_excess(left, 0.36 * variance_of(fit, "g", "y")) < 1
    assert normal_excess(left, variance_of(fit, "g", "y")) > 1
    with pytest.raises(mm.MmanovaError, match="Pass relationship="):
        fit.predict({"g": "h"}, **options)
    with pytest.raises(mm.MmanovaError, match="differs from the fitted"):
        fit.predict({"g": "h"}, relationship={"g": 2 * kinship}, **options)


def test_a_matrix_covariate_multiplies_its_slope(related):
    fit, _, matrices = related
    found = fit.predict({"g": ["a", "a"]}, error=False, matrix_covariates={"X": matrices[:2]})
    slope = fit.levels("X").to_numpy()
    np.testing.assert_allclose(found.diff("row")[:, :, 0], slope @ (matrices[1] - matrices[0]).T)
    np.testing.assert_allclose(found, fit.predict(error=False)[:, :, :2])
    added = (matrices @ slope[0, 0]).var(axis=0)
    np.testing.assert_allclose(contributions(fit.design, fit.draws, "finite")["X"][0, 0], added)
    with pytest.raises(mm.MmanovaError, match="matrix_covariates="):
        fit.predict({"g": "a"})


def test_thinning_keeps_the_draws_labels(climate):
    row = {"model": "model01", "scenario": "scenario1", "decade": 2010}
    few, every = (climate.predict(row, error=False, draws=count) for count in (120, None))
    assert few.sizes["chain"] * few.sizes["draw"] == 120
    np.testing.assert_array_equal(few, every.sel(draw=few["draw"]))


def test_columns_named_like_dimensions_become_coordinates(awkward):
    rows = {"chain": "new", "=a/<b>$\\x$": "c", "response": "p", "row": [0, 7]}
    found = awkward.predict(rows, rng=1)
    assert found["row_"].values.tolist() == [0, 7]
    assert found["chain_"].values.tolist() == ["new", "new"]


def test_a_loaded_fit_predicts_the_same(climate_table, tmp_path):
    fit = mm.fit("tas + pr ~ model*decade", climate_table, draws=40, rng=1)
    fit.save(tmp_path / "fit.nc")
    rows = climate_table.head(12).replace("model02", "new")
    assert mm.load(tmp_path / "fit.nc").predict(rows, rng=1).identical(fit.predict(rows, rng=1))


def test_one_row_of_a_frame_is_a_table(climate, climate_table):
    rows = climate_table.iloc[3], climate_table.iloc[[3]]
    np.testing.assert_array_equal(*(climate.predict(each, draws=4, rng=1) for each in rows))


def test_options_that_the_fit_cannot_use_are_refused(climate, climate_table):
    with pytest.raises(mm.MmanovaError, match="no relationship matrix"):
        climate.predict(relationship=pd.DataFrame(np.eye(2)))
    with pytest.raises(mm.MmanovaError, match="takes a dict"):
        climate.predict(climate_table, matrix_covariates=np.eye(2))
    with pytest.raises(mm.MmanovaError, match="positive whole number"):
        climate.predict(draws=0)


def test_a_near_miss_of_a_label_warns(climate):
    with pytest.warns(UserWarning, match="looks like `model01`") as caught:
        climate.predict({"model": "Model01", "scenario": "new", "decade": 2010}, draws=4)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"model": "a", "decade": 1}, "lack the column `scenario`"),
        ({"model": ["a", None], "scenario": "b", "decade": 1}, "`model` is missing in row"),
        ({"model": "a", "scenario": "b", "decade": [1, np.nan]}, "`decade` is missing"),
        ({"model": ["a"] * 3, "scenario": "b", "decade": [1, 2]}, "differ in length"),
        ({"model": [], "scenario": [], "decade": []}, "no rows"),
        ({"model": "a", "scenario": "b", "decade": np.arange(100_000)}, "lower `draws`"),
    ],
)
def test_bad_rows_are_refused(climate, rows, message):
    with pytest.raises(mm.MmanovaError, match=message):
        climate.predict(rows)


def test_fixed_terms_take_no_new_label_and_dropped_levels_no_old_one(climate_table):
    formula = "tas ~ model + scenario"
    fit = mm.fit(formula, climate_table, fixed="scenario", draws=40, rng=1)
    with pytest.raises(mm.MmanovaError, match=r"`scenario` is fixed.*`other`"):
        fit.predict({"model": "new", "scenario": "other"})
    light = mm.fit(formula, climate_table, levels=False, draws=40, rng=1)
    assert np.isfinite(light.predict({"model": "new", "scenario": "other"})).all()
    with pytest.raises(mm.MmanovaError, match="levels=True"):
        light.predict({"model": "model01", "scenario": "other"})

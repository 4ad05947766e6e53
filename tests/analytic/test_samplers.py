"""The exact, Gibbs and sequential samplers against quadrature and each other."""

import numpy as np
import pandas as pd
import pytest
from closed_form import excess_between
from layouts import crossing, layout, with_responses
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.analytic import sequential
from mmanova_ppl.support.diagnostics import ess_bulk
from support import PROBABILITIES, excess, quantile_scores, real_table

DRAWS = 20_000
DYESTUFF = "Yield ~ Batch"


def one_way_quadrature(table, *, restricted_jointly=True, df=0.0, scale=0.0):
    """Quantiles of both variances, from the density of the rows on a grid."""
    groups = table.groupby("Batch").Yield
    size, count = groups.size().iloc[0], groups.ngroups
    within, between = (groups.var() * (size - 1)).sum(), size * groups.mean().var() * (count - 1)
    unit = within / (count * (size - 1))
    noise = unit * np.exp(np.linspace(-2, 2.5, 1500))[:, None]
    batch = unit * np.exp(np.linspace(-15, 10, 2500))
    mean = noise + size * batch
    given_noise = batch * mean ** (-(count - 1 + df) / 2 - 1)
    given_noise *= np.exp(-(between + size * scale) / mean / 2)
    if not restricted_jointly:
        given_noise /= given_noise.sum(axis=1, keepdims=True)
    mass = given_noise * noise ** (-count * (size - 1) / 2) * np.exp(-within / noise / 2)
    points = {}
    for name, grid, axis in (("Batch", batch, 0), ("residual", noise[:, 0], 1)):
        weights = mass.sum(axis=axis) / mass.sum()
        points[name] = np.interp(PROBABILITIES, weights.cumsum() - weights / 2, grid)
    return points


def excess_over_points(fit, points):
    traces = fit.criterion("trace")
    return excess(quantile_scores(traces.sel(batch=name), each) for name, each in points.items())


@pytest.mark.parametrize("sampler", ["exact", "gibbs"])
@pytest.mark.parametrize("file", ["dyestuff.csv", "dyestuff2.csv"])
@pytest.mark.parametrize("prior", [{}, {"df": 2.5, "scale": 30.0}])
def test_one_response_matches_quadrature(file, sampler, prior):
    table, priors = real_table(file), mm.InverseWishart(**prior)
    fit = mm.fit(DYESTUFF, table, priors=priors, sampler=sampler, draws=DRAWS, rng=1)
    assert fit.sampler == sampler
    assert excess_over_points(fit, one_way_quadrature(table, **prior)) < 1


def test_identical_level_means_match_quadrature():
    table = real_table("dyestuff.csv")
    table["Yield"] = table.Yield - table.groupby("Batch").Yield.transform("mean")
    fit = mm.fit(DYESTUFF, table, draws=DRAWS, rng=1)
    assert fit.sampler == "gibbs"
    assert excess_over_points(fit, one_way_quadrature(table)) < 1


@pytest.mark.parametrize("rounds, sampler", [(10_000, "exact"), (0, "gibbs")])
def test_the_sequential_order_matches_its_own_quadrature_only(rounds, sampler, monkeypatch):
    monkeypatch.setattr(sequential, "ROUNDS", rounds)
    table = real_table("dyestuff2.csv")
    fit = mm.fit(DYESTUFF, table, posterior="sequential", draws=DRAWS, rng=1)
    assert fit.sampler == sampler
    assert excess_over_points(fit, one_way_quadrature(table, restricted_jointly=False)) < 1
    assert excess_over_points(fit, one_way_quadrature(table)) > 1


@pytest.mark.slow
def test_the_sequential_chains_match_rejection_with_several_responses(monkeypatch):
    formula, table, _ = layout("nested, unique labels", size=3, spread=2.0)
    model = mm.Model(formula, table)
    monkeypatch.setattr(sequential, "ROUNDS", 2000)
    by_rejection = model.fit(posterior="sequential", draws=8000, rng=1)
    monkeypatch.setattr(sequential, "ROUNDS", 0)
    assert excess_between(model.fit(posterior="sequential", draws=8000, rng=2), by_rejection) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, size",
    [
        ("one-way", 3),
        ("one-way", 4),
        ("nested", 2),
        ("nested, unique labels", 3),
        ("crossed, free", 1),
        ("nested and crossed", 1),
        ("latin square with cells", 2),
    ],
)
def test_gibbs_matches_rejection(name, size):
    formula, table, options = layout(name, size, spread=0.5)
    model = mm.Model(formula, table, **options)
    by_gibbs, by_rejection = (
        model.fit(sampler=sampler, draws=DRAWS, rng=seed, levels=False)
        for seed, sampler in enumerate(["gibbs", "exact"])
    )
    assert excess_between(by_gibbs, by_rejection) < 1


def test_that_comparison_sees_half_a_degree_of_freedom():
    formula, table, _ = layout("one-way", 3, spread=0.5)
    wrong = mm.fit(formula, table, priors=mm.InverseWishart(df=0.5), draws=DRAWS, rng=0)
    assert excess_between(wrong, mm.fit(formula, table, sampler="exact", draws=DRAWS, rng=1)) > 1


def test_the_residual_prior_is_conjugate():
    _, table, _ = layout("one-way")
    scale = np.array([[9.0, -3.0], [-3.0, 4.0]])
    priors = {"residual": mm.InverseWishart(scale, 7)}
    fit = mm.fit("y0 + y1 ~ 1", table[:6], priors=priors, draws=DRAWS, rng=1)
    total = 5 * table[:6][["y0", "y1"]].cov().to_numpy() + scale
    expected = stats.invwishart(12, total).rvs(DRAWS, random_state=2)
    points = np.quantile(np.linalg.det(expected), PROBABILITIES)
    assert excess([quantile_scores(fit.criterion("determinant")[..., 0], points, DRAWS)]) < 1


@pytest.mark.parametrize("levels, replicates, size", [(30, 5, 20), (4, 10, 20), (1000, 2, 3)])
def test_a_batch_with_no_variance_mixes(levels, replicates, size):
    table = with_responses(crossing(a=levels, copy=replicates), size, seed=1, spread=0)
    fit = mm.fit(". ~ a", table, rng=1, levels=False)
    assert fit.sampler == "gibbs"
    assert fit.converged
    assert any("R-hat" in note for note in fit.notes)
    for criterion in ("log_determinant", "trace"):
        assert ess_bulk(fit.criterion(criterion).values).min() >= 1000


def test_effects_that_dwarf_the_noise_in_one_direction_leave_the_other_alone():
    table = with_responses(crossing(a=10, copy=4), 2, seed=1, spread=0)
    effects = np.random.default_rng(2).standard_normal(10).repeat(4)
    residuals = []
    for size in (1e3, 1e7):
        shifted = table.assign(y0=table.y0 + size * effects, y1=table.y1 - size * effects)
        fit = mm.fit("y0 + y1 ~ a", shifted, draws=DRAWS, rng=int(size), sampler="gibbs")
        residuals.append(fit.criterion("log_determinant").sel(batch="a") - 2 * np.log(size))
    points = np.quantile(residuals[0], PROBABILITIES)
    reference_size = ess_bulk(residuals[0].values)
    assert excess([quantile_scores(residuals[1], points, reference_size)]) < 1


def test_a_confined_batch_matches_plain_rejection():
    """With two levels and two responses, Ω is one number and the rest is plain rejection."""
    table = with_responses(crossing(a=2, copy=6), 2, seed=4, spread=0.3)
    fit = mm.fit("y0 + y1 ~ a", table, priors="pseudo", draws=DRAWS, rng=1)
    values, rng = table[["y0", "y1"]], np.random.default_rng(2)
    means = values.groupby(table.a).transform("mean")
    direction = (means.iloc[0] - means.iloc[-1]).to_numpy() / np.sqrt(2)
    errors = (values - means).to_numpy()
    noise = stats.invwishart(10, errors.T @ errors).rvs(5 * DRAWS, random_state=rng)
    omega = 1 / rng.chisquare(1, len(noise)) - 1 / (
        6 * direction @ np.linalg.inv(noise) @ direction
    )
    expected = pd.DataFrame(
        {"a": omega * (direction @ direction), "residual": noise.trace(0, 1, 2)}
    )
    expected, traces = expected[omega > 0], fit.criterion("trace")
    scores = [
        quantile_scores(traces.sel(batch=name), column.quantile(PROBABILITIES), len(column))
        for name, column in expected.items()
    ]
    assert excess(scores) < 1
    assert np.isneginf(fit.criterion("log_determinant").sel(batch="a")).all()
    assert any("confined" in note for note in fit.notes)


@pytest.mark.parametrize("sampler", ["exact", "gibbs"])
def test_a_seed_gives_the_same_draws_for_any_number_of_threads(sampler, monkeypatch):
    formula, table, _ = layout("nested")
    fits = []
    for threads in ("1", "3"):
        monkeypatch.setenv("MMANOVA_THREADS", threads)
        fits.append(mm.fit(formula, table, draws=DRAWS, rng=5, sampler=sampler))
    np.testing.assert_array_equal(*(fit.covariances("finite") for fit in fits))
    np.testing.assert_array_equal(*(fit.levels("a:b") for fit in fits))


def test_forcing_hopeless_rejection_is_an_error():
    table = with_responses(crossing(a=30, copy=3), 8, seed=1, spread=0)
    with pytest.raises(mm.MmanovaError, match="too few proposals"):
        mm.fit(". ~ a", table, sampler="exact", draws=100_000)

"""REML against R's, and Bayes factors against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import mmanova_ppl as mm
from support import real_table
from validation import census
from validation.census.reml import TOLERANCE, gap, is_reml

try:
    EXAMPLES = {name: each for name, each in census.models().items() if is_reml(each)}
except FileNotFoundError:
    EXAMPLES = {}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_log_likelihood_is_rs(name):
    found = EXAMPLES[name].model.reml()
    assert found.converged and abs(gap(EXAMPLES[name], found)) < TOLERANCE


def test_sleepstudy_has_lme4s_printed_estimates():
    model = mm.Model("Reaction ~ Days + (Days|Subject)", real_table("sleepstudy.csv"))
    found = model.reml(at={"Days": 0})
    assert -2 * found.log_likelihood == pytest.approx(1743.628, abs=1e-3)
    assert found.covariances.dims == ("batch", "response", "response_bis")
    assert np.allclose(np.sqrt(found.covariances).squeeze(), [24.741, 5.922, 25.592], atol=2e-3)
    assert np.allclose(found.coefficients.squeeze(), [251.405, 10.467], atol=1e-3)
    (joint,) = (each.to_numpy() for each in found.parameters.values())
    assert joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1]) == pytest.approx(0.066, abs=1e-3)
    assert "`at`" in str(model.reml()) and "`at`" not in str(found)


def test_a_variance_of_zero_is_noted():
    found = mm.Model("Yield ~ Batch", real_table("dyestuff2.csv")).reml()
    assert found.covariances.sel(batch="Batch").item() < 1e-6 and "singular" in str(found)


def test_on_a_balanced_table_it_gives_the_moment_estimates_of_several_responses():
    model = mm.Model("y1 + y2 + y3 ~ alpha", mm.simulate_one_way(levels=30, rng=1))
    assert np.allclose(model.reml().covariances, model.fit(draws=4).moment_estimates(), atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_it_follows_a_change_of_units_and_ignores_the_order_of_rows(seed):
    rng, table = np.random.default_rng(seed), mm.simulate_one_way(levels=12, rng=seed)[2:]
    scales = np.exp(rng.uniform(-8, 8, 2))
    other = table.sample(frac=1, random_state=seed)
    other[["y1", "y2"]] *= scales
    found = mm.Model("y1 + y2 ~ alpha", table).reml()
    for standardize in (False, True):
        moved = mm.Model("y1 + y2 ~ alpha", other, standardize=standardize).reml()
        expected = found.log_likelihood - (len(table) - 1) * np.log(scales).sum()
        assert moved.log_likelihood == pytest.approx(expected, abs=1e-3)
        assert np.allclose(moved.coefficients / scales, found.coefficients, atol=1e-3)


@pytest.fixture(scope="module")
def dyestuff():
    return real_table("dyestuff.csv").assign(x=np.sin(np.arange(30.0)))


def fitted(formula, table, **options):
    return mm.fit(formula, table, draws=8, rng=1, engine="marginal", **options)


def log_likelihood_on_a_grid(table, batch, error):
    """Of a balanced one-way table of 6 × 5, with its mean integrated out."""
    means = table.groupby("Batch")["Yield"].transform("mean")
    within, between = ((table["Yield"] - means) ** 2).sum(), ((means - means.mean()) ** 2).sum()
    total = 5 * batch + error
    return -(24 * np.log(error) + within / error + 5 * np.log(total) + between / total) / 2


def test_the_bayes_factor_is_what_quadrature_gives(dyestuff):
    prior = mm.HalfT(scale=50.0)
    found = mm.bayes_factor(
        *(fitted(f, dyestuff, priors=prior) for f in ("Yield ~ Batch", "Yield ~ 1"))
    )
    deviations = np.exp(np.linspace(-6, 9, 1500))
    weights = np.log(2 * stats.t.pdf(deviations, 3, scale=50) * deviations * 15 / 1499)
    with_batch = log_likelihood_on_a_grid(dyestuff, deviations[:, None] ** 2, deviations**2)
    expected = special.logsumexp(with_batch + weights[:, None] + weights)
    expected -= special.logsumexp(log_likelihood_on_a_grid(dyestuff, 0, deviations**2) + weights)
    assert found.error < 0.02 and abs(found.log - expected) < 4 * found.error
    assert abs(expected) > 20 * found.error


@pytest.mark.slow
def test_inverse_wisharts_are_normalised_where_they_are_restricted_jointly(dyestuff):
    priors = {"Batch": mm.InverseWishart(3000.0, 3), "residual": mm.InverseWishart(9000.0, 3)}
    null = fitted("Yield ~ 1", dyestuff, priors={"residual": priors["residual"]})
    found = mm.bayes_factor(fitted("Yield ~ Batch", dyestuff, priors=priors), null)
    grid = np.exp(np.linspace(0, 16, 1500))
    error = stats.invgamma.logpdf(grid, 1.5, scale=4500) + np.log(grid)
    joint = stats.invgamma.logpdf(grid[:, None] + grid / 5, 1.5, scale=1500) + np.log(grid)[:, None]
    expected = special.logsumexp(
        log_likelihood_on_a_grid(dyestuff, grid[:, None], grid) + joint + error
    )
    expected -= special.logsumexp(log_likelihood_on_a_grid(dyestuff, 0, grid) + error)
    expected -= special.logsumexp(joint + error) - special.logsumexp(error)
    assert abs(found.log - expected) < 4 * found.error


@pytest.mark.slow
def test_with_correlations_it_is_the_mean_likelihood_over_the_prior():
    table = mm.simulate_one_way(levels=3, rng=3)[["alpha", "y1", "y2"]].groupby("alpha").head(2)
    priors = {"alpha": mm.InverseWishart(12.0, 5), "residual": mm.HalfT(scale=1.5, df=8, eta=2)}
    null = fitted("y1 + y2 ~ 1", table, priors={"residual": priors["residual"]})
    fit = fitted("y1 + y2 ~ alpha", table, priors=priors)
    found, rng, count = mm.bayes_factor(fit, null), np.random.default_rng(1), 400_000

    y = table[["y1", "y2"]].to_numpy().reshape(3, 2, 2)
    within, between = (y[:, 0] - y[:, 1]) / np.sqrt(2), (y.mean(1) - y.mean((0, 1))) * np.sqrt(2)

    def likelihoods(total, error):
        logs = 0
        for rows, df, matrix in ((within, 3, error), (between, 2, total)):
            logs += df * np.linalg.slogdet(matrix)[1]
            logs += np.einsum("nij,ij->n", np.linalg.inv(matrix), rows.T @ rows)
        return np.exp(-logs / 2)

    errors, totals = (fit.priors[name].draw(count, rng) for name in ("residual", "alpha"))
    inside = np.linalg.eigvalsh(totals - errors / 2)[:, 0] > 0
    sides = likelihoods(2 * totals, errors)[inside], likelihoods(errors, errors)
    error = np.linalg.norm([found.error, *(stats.sem(each) / each.mean() for each in sides)])
    assert error < 0.03 and abs(found.log - np.log(sides[0].mean() / sides[1].mean())) < 4 * error


def test_a_slope_with_a_normal_prior_is_tested_against_none(dyestuff):
    error = {"residual": mm.HalfT(scale=50.0)}
    sloped = fitted("Yield ~ x", dyestuff, priors=error | {"x": mm.Normal(10, 400)})
    found = mm.bayes_factor(sloped, fitted("Yield ~ 1", dyestuff, priors=error))
    x, y = (dyestuff[name] - dyestuff[name].mean() for name in ("x", "Yield"))
    deviations = np.exp(np.linspace(2, 7, 500))
    null = stats.t.logpdf(deviations, 3, scale=50) - 28 * np.log(deviations)
    null -= y @ y / deviations**2 / 2
    estimate, variances = x @ y / (x @ x), deviations**2 / (x @ x)
    ratios = stats.norm.logpdf(estimate, 10, np.sqrt(400 + variances))
    ratios -= stats.norm.logpdf(estimate, 0, np.sqrt(variances))
    expected = special.logsumexp(null + ratios) - special.logsumexp(null)
    assert abs(found.log - expected) < 4 * found.error < abs(expected)


@pytest.mark.slow
def test_flat_terms_cancel_however_they_are_written(dyestuff):
    table = dyestuff.assign(z=3 * dyestuff["x"] + 7)
    found = mm.bayes_factor(*(fitted(f"Yield ~ {x} + Batch", table, priors="half-t") for x in "xz"))
    assert abs(found.log) < 4 * found.error


@pytest.mark.parametrize(
    "formula, rows, options, message",
    [
        ("Yield ~ Batch", 30, {}, "prior of `Batch` and `residual` is improper"),
        ("Yield ~ x + Batch", 30, {"priors": "half-t"}, "flat prior of `x` is improper"),
        ("Yield ~ Batch", 29, {"priors": "half-t"}, "same values"),
    ],
)
def test_what_has_no_bayes_factor_is_refused_by_name(dyestuff, formula, rows, options, message):
    null = fitted("Yield ~ 1", dyestuff, priors="half-t")
    with pytest.raises(mm.MmanovaError, match=message):
        mm.bayes_factor(fitted(formula, dyestuff[:rows], **options), null)

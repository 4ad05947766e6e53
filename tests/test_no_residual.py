"""Models whose errors are the known ones alone, against least squares and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import mmanova_ppl as mm
from mmanova_ppl.cli import main
from mmanova_ppl.results.predict.adequacy import SIZE, log_likelihood
from support import FALSE_ALARM

ALONE = {"known_error": {"y": "se"}, "residual": False}
BOTH = {"known_error": {"y": "se", "z": "se"}, "residual": False}
MEAN, SLOPE, DEVIATION = 0.5, 0.3, 0.8
POINTS = np.array([0.1, 0.5, 0.9])


def simulated(rng, studies=10, each=3, deviation=DEVIATION):
    count = studies * each
    table = pd.DataFrame({"study": np.arange(count) // each, "row": np.arange(count)})
    table = table.assign(x=table.row % each * 1.0, se=rng.uniform(0.3, 1.2, count))
    for name in "yz":
        levels = deviation * rng.standard_normal(studies)[table.study]
        table[name] = MEAN + SLOPE * table.x + levels + table.se * rng.standard_normal(count)
    return table


@pytest.fixture(scope="module")
def table():
    return simulated(np.random.default_rng(1))


@pytest.fixture(scope="module")
def common(table):
    gaps = table.assign(z=table.z.mask(table.row == 4))
    return mm.fit("y + z ~ x", gaps, **BOTH, rng=1)


@pytest.fixture(scope="module")
def studies(table):
    return mm.fit("y ~ x + (1|study)", table, **ALONE, rng=1)


def follows(probabilities):
    """Whether draws, put through their supposed distribution function, are uniform."""
    from mmanova_ppl.support.diagnostics import ess_mean

    below = (np.asarray(probabilities)[..., None] < POINTS) * 1.0
    errors = np.sqrt(POINTS * (1 - POINTS) / ess_mean(below))
    limit = stats.norm.isf(FALSE_ALARM / 2 / len(POINTS))
    return bool((np.abs(below.mean(axis=(0, 1)) - POINTS) < limit * errors).all())


def variance_distribution(table, noise, extra=0.0):
    """By quadrature, that of the studies' variance under the prior 1 / (variance + noise)."""
    logs = np.linspace(-12, 5, 600)
    contrasts = linalg.null_space(np.stack([np.ones(len(table)), table.x])).T
    same, y = np.equal.outer(*[table.study.to_numpy()] * 2), contrasts @ table.y
    covariances = np.exp(logs)[:, None, None] * same + np.diag(table.se**2 + extra)
    covariances = contrasts @ covariances @ contrasts.T
    fit = np.linalg.slogdet(covariances).logabsdet + np.linalg.solve(covariances, y) @ y
    density = np.exp((fit.min() - fit) / 2 + logs) / (np.exp(logs) + noise)
    totals = (np.cumsum(density) - density / 2) / density.sum()
    return lambda variances: np.interp(np.log(variances), logs, totals)


@pytest.mark.parametrize(
    "engine", ["analytic", "auto", pytest.param("pymc", marks=pytest.mark.slow)]
)
def test_a_common_effect_has_the_posterior_of_weighted_least_squares(table, engine):
    table = table.assign(se=0.7) if engine == "analytic" else table
    found = mm.fit("y ~ x", table, **ALONE, engine=engine, rng=1)
    columns = np.column_stack([np.ones(len(table)), table.x]) / table.se.to_numpy()[:, None]
    covariance = np.linalg.inv(columns.T @ columns)
    estimates = covariance @ columns.T @ (table.y / table.se)
    scores = (found.coefficients()[..., 0].to_numpy() - estimates) / covariance.diagonal() ** 0.5
    assert found.converged
    for each in np.moveaxis(scores, -1, 0):
        assert follows(stats.norm.cdf(each)) and not follows(stats.norm.cdf(1.3 * each))


@pytest.mark.parametrize(
    "engine", ["analytic", "auto", pytest.param("pymc", marks=pytest.mark.slow)]
)
def test_the_heterogeneity_has_the_posterior_that_quadrature_gives(table, engine):
    table = table.assign(se=0.7) if engine == "analytic" else table
    fit = mm.fit("y ~ x + (1|study)", table, **ALONE, engine=engine, rng=1)
    variances, noise = fit.variances().sel(batch="study", response="y"), fit.design.noise.item() / 3
    assert fit.variances().batch.values.tolist() == ["study"]
    assert follows(variance_distribution(table, noise)(variances))
    assert not follows(variance_distribution(table, noise, extra=0.5)(variances))


def test_one_row_a_study_is_the_heterogeneity_under_its_own_name(table):
    equal = table.assign(se=0.7)
    named = mm.fit("y ~ (1|row)", equal, known_error={"y": "se"}, rng=1)
    plain = mm.fit("y ~ 1", equal, known_error={"y": "se"}, rng=2)
    assert named.engine == "analytic" and named.design.super_names == ("row",)
    assert any("`row` has one row a level, so it is the heterogeneity" in n for n in named.notes)
    for result in mm.Fit.variances, mm.Fit.coefficients, mm.Fit.shrunken_estimates:
        first, second = (result(fit).to_numpy()[:, :, 0, 0].ravel() for fit in (named, plain))
        assert stats.ks_2samp(first, second).pvalue > FALSE_ALARM / 3


def test_an_interaction_with_one_row_a_cell_keeps_its_name_only_without_a_residual(table):
    formula = "y ~ (1|study/row)"
    assert mm.Model(formula, table, **ALONE).design.super_names == ("study", "study:row")
    kept = mm.Model(formula, table, known_error={"y": "se"})
    assert kept.design.super_names == ("study", "residual")
    assert any("residual=False it is shown under its own name" in note for note in kept.notes)


@pytest.mark.slow
def test_intervals_cover_a_known_truth():
    rng, count, covered = np.random.default_rng(1), 60, []
    for _ in range(count):
        rows = simulated(rng, studies=25, each=2)
        fit = mm.fit("y ~ x + (1|study)", rows, **ALONE, engine="marginal", draws=1000, rng=rng)
        draws = np.concatenate([fit.coefficients(), fit.standard_deviations()], axis=2)[..., 0]
        low, high = np.quantile(draws, [0.25, 0.75], axis=(0, 1))
        covered.append((low < (truth := [MEAN, SLOPE, DEVIATION])) & (truth < high))
    low, high = stats.binom(count, 0.5).interval(1 - FALSE_ALARM / 3)
    assert ((low <= np.sum(covered, axis=0)) & (np.sum(covered, axis=0) <= high)).all()


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("y ~ 1", {"known_error": None}, "but there are none. Give `known_error`"),
        ("y + z ~ 1", {}, "`z` has no known error in row"),
        ("y ~ 1", {"known_error": {"y": "x"}}, "`y` has no known error in row"),
        ("y + z ~ 1", {"known_error": np.ones((30, 2, 2))}, "known covariance is singular in row"),
        ("y ~ 1", {"weights": "se"}, "`weights` acts on the residual"),
        ("y ~ 1", {"residual_by": "study"}, "`residual_by` acts on the residual"),
        ("y ~ 1", {"residual": "study"}, "takes True or False"),
        ("y ~ 1", {"priors": {"residual": "half-t"}}, "This model has no `residual`"),
        ("y ~ 1", {"correlation": np.eye(1)}, "no covariance to estimate"),
        ("y ~ (1|row)", {"residual": True, "weights": "se"}, "residual is then the heterogeneity"),
        ("y ~ (1|row)", {"residual": True, "known_error": None}, "Drop it, or add replicates"),
    ],
)
def test_what_needs_a_residual_is_refused_by_name(table, formula, options, words):
    with pytest.raises(mm.MmanovaError, match=words):
        mm.Model(formula, table, **ALONE | options)


def test_reml_of_a_common_effect_is_weighted_least_squares(table):
    found, weights = mm.Model("y ~ 1", table, **ALONE).reml(), table.se**-2
    mean = np.average(table.y, weights=weights)
    at_the_mean = stats.norm(mean, table.se).logpdf(table.y).sum()
    assert found.coefficients.item() == pytest.approx(mean)
    assert found.log_likelihood == pytest.approx(
        at_the_mean + np.log(2 * np.pi / weights.sum()) / 2
    )


def test_the_sweep_declines(table):
    with pytest.raises(mm.MmanovaError, match="There is no residual"):
        mm.fit("y ~ (1|study)", table, **ALONE, engine="gibbs")


def test_the_rows_have_the_known_errors_alone(studies, table):
    means, errors = studies.predict(error=False), table.se.to_numpy()[:, None]
    expected = stats.norm(means[0, 5], errors).logpdf(table[["y"]])[:, 0]
    np.testing.assert_allclose(log_likelihood(studies.design, studies.draws)[0, 5], expected)
    np.testing.assert_allclose(studies.shrunken_estimates(rng=1), means)
    assert follows(stats.norm.cdf((studies.predict(rng=1) - means) / errors)[:, :, 7, 0])
    new = {"study": 3, "x": 1.0}
    np.testing.assert_allclose(studies.predict(new), studies.predict(new, error=False))


def test_the_shares_count_the_known_errors_and_no_residual(studies):
    assert studies.shares().index.unique("term").tolist() == ["x", "study", "known error"]
    between = studies.variances().sel(batch="study")
    expected = between / (between + studies.design.residual.typical_known.item())
    np.testing.assert_allclose(studies.intraclass("study"), expected)
    assert "residual" not in studies.describe(notes=False)


def test_the_predictive_check_finds_heterogeneity_that_was_left_out(common, studies):
    left_out, fitted = (fit.predictive_check(draws=200, rng=1) for fit in (common, studies))
    assert left_out.loc[(SIZE, "y"), "p"] < 0.01 < fitted.loc[(SIZE, "y"), "p"]
    assert "larger than the known ones allow" in " ".join(left_out.attrs["notes"])


@pytest.mark.parametrize(
    "result", ["covariances", "variances", "plot_intervals", "plot_ellipses", "plot_correlations"]
)
def test_a_common_effect_has_no_covariance_to_show(common, result):
    with pytest.raises(mm.MmanovaError, match="no residual, and no other covariance"):
        getattr(common, result)()


def test_a_common_effect_has_no_prior_to_be_sensitive_to(table):
    priors = {"default": None, "half-t": "half-t"}
    with pytest.raises(mm.MmanovaError, match="no residual, and no other covariance"):
        mm.prior_sensitivity("y ~ 1", table.assign(se=0.7), priors, **ALONE)


def test_a_common_effect_is_printed_saved_and_loaded(common, tmp_path):
    common.save(tmp_path / "fit.nc")
    loaded = mm.load(tmp_path / "fit.nc")
    assert str(loaded) == str(common) and "the known ones alone" in str(loaded)
    assert loaded.summary().empty and not loaded.design.has_residual
    assert loaded.imputed(rng=1).equals(common.imputed(rng=1))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y + z ~ 1", "y + z ~ (1|study)"])
def test_the_flag_gives_a_report(table, formula, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    flags = ["--known-error", "y=se", "--known-error", "z=se", "--no-residual"]
    assert not main(["fit", str(tmp_path / "table.csv"), formula, *flags, "--out", str(tmp_path)])
    assert "there was no residual" in (tmp_path / "report.html").read_text(encoding="utf-8")

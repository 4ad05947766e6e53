"""PyMC's own tools on the twin. PyTensor runs in Python here: compiling would outlast the rest."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model_graph import ModelGraph
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.checks.calibration.generative import simulate
from models import catalogue
from support import FALSE_ALARM, real_table

pytestmark = pytest.mark.usefixtures("without_compiler")
either = pytest.mark.parametrize("coordinates", ["nuts", "paper"])
PROPER = {"a": mm.InverseWishart(1, 4), "residual": mm.InverseWishart(9, 4)}


def twin_of(model, coordinates="nuts"):
    return model.to_pymc(coordinates=coordinates)


def one_way(**options):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(12, 2)), columns=["y", "z"]).assign(a=list("pqrs") * 3)
    table.loc[0, "z"] = np.nan
    return mm.Model("y + z ~ a", table, **options)


@either
def test_names_its_variables_and_dims(named_model, coordinates):
    twin = twin_of(named_model("empty cell and slopes"), coordinates)
    assert isinstance(twin, pm.Model)
    assert not twin.potentials
    assert [each.name for each in twin.observed_RVs] == ["y"]
    assert {"y_data", "x_data", "a_index"} < {each.name for each in twin.data_vars}
    dims = {name: tuple(each) for name, each in twin.named_vars_to_dims.items()}
    assert dims["covariance"] == ("batch", "response", "response_bis")
    assert dims["a:b_levels"] == ("a:b_level", "response")
    assert dims["x_levels"] == ("response",)
    assert twin.coords["batch"] == ("a", "b", "a:b", "a:x", "residual")
    assert len(twin.coords["a:b_level"]) == 15
    parents = ModelGraph(twin).make_compute_graph()
    assert {"covariance", "a_levels", "a_index", "Intercept_levels"} < set(parents["y"])


@pytest.mark.slow
@either
@pytest.mark.parametrize(
    "name", ["hierarchical", "correlated_slopes", "unbalanced_missing", "pedigree"]
)
def test_the_graph_is_drawn_though_priors_are_improper(name, coordinates):
    entry = catalogue()[name]
    source = pm.model_to_graphviz(entry.model().to_pymc(coordinates=coordinates)).source
    assert "y_data" in source and f"row ({len(entry.table())}) x response" in source


@either
def test_takes_any_column_names(coordinates):
    rng = np.random.default_rng(0)
    names = ["a/b", "a_b", "batch", "covariance", "c::d", "row"]
    table = pd.DataFrame(rng.integers(3, size=(60, 6)), columns=names).astype(str)
    formula = "chain ~ y + " + " + ".join(f"`{name}`" for name in names)
    table[["chain", "y"]] = rng.normal(size=(60, 2))
    twin = twin_of(mm.Model(formula, table), coordinates)
    assert sum("_levels" in name for name in twin.named_vars) == 8
    assert not any("/" in name for name in [*twin.named_vars, *twin.coords])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_can_be_extended_and_sampled_by_pymc():
    with twin_of(mm.Model("Yield ~ Batch", real_table("dyestuff.csv"))) as twin:
        # Without this, the intercept is 1527 give or take 4.
        pm.Normal("assay", twin["Intercept_levels"][0], 1.0, observed=1500.0)
        pm.Deterministic("ratio", twin["covariance"][0, 0, 0] / twin["covariance"][1, 0, 0])
        trace = pm.sample(
            20,
            tune=40,
            chains=1,
            step=pm.NUTS(max_treedepth=4, early_max_treedepth=4),
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert trace.posterior["ratio"].min() > 0
    assert trace.posterior["Batch_levels"].sel(Batch_level="A", response="Yield").shape == (1, 20)
    assert abs(trace.posterior["Intercept_levels"].mean() - 1500) < 4


@either
def test_fixing_the_covariances_gives_the_textbook_shrinkage(coordinates):
    table, between, within = real_table("dyestuff.csv"), 500.0, 2500.0
    twin = twin_of(mm.Model("Yield ~ Batch", table), coordinates)
    fixed = pm.do(twin, {"covariance": np.reshape([between, within], (2, 1, 1))})
    trace = mm.sample(fixed, rng=1)
    assert "covariance" not in trace.posterior
    levels = trace.posterior["Batch_levels"].to_numpy()[..., 0]
    contrast, share = levels[..., 4] - levels[..., 5], between / (between + within / 5)
    means = table.groupby("Batch")["Yield"].mean()
    exact = stats.norm(share * (means["E"] - means["F"]), np.sqrt(2 * between * (1 - share)))
    assert stats.kstest(contrast[:, ::5].ravel(), exact.cdf).pvalue > FALSE_ALARM


@pytest.mark.slow
@either
def test_prior_draws_are_those_of_the_joint_prior(coordinates):
    model = one_way(priors=PROPER | {"Intercept": mm.Normal(5, 2)})
    with twin_of(model, coordinates):
        drawn = pm.sample_prior_predictive(300, random_seed=1)
    rng = np.random.default_rng(2)
    truth, tables = simulate(model.design, model.priors, 3000, rng)
    residual = drawn.prior["covariance"].to_numpy()[0, :, 1, 0, 0]
    levels, y = drawn.prior["a_levels"].to_numpy()[0], drawn.prior_predictive["y"].to_numpy()[0]
    for ours, theirs in (
        (residual, truth.covariance("residual")[0, :, 0, 0]),
        (levels[:, 0, 1] - levels[:, 3, 1], np.subtract(*truth.levels["a"][0, :, [0, 3], 1])),
        (y[:, 1, 0], tables[:, 1, 0]),
    ):
        assert stats.ks_2samp(ours, theirs).pvalue > FALSE_ALARM / 3
    unrestricted = model.priors["residual"].draw(3000, rng)[:, 0, 0]
    assert stats.ks_2samp(residual, unrestricted).pvalue < FALSE_ALARM


@either
@pytest.mark.parametrize(
    ("priors", "named"),
    [({"a": mm.HalfT()}, "covariance of `residual`"), (PROPER, "flat term `Intercept`")],
)
def test_an_improper_prior_is_named(coordinates, priors, named):
    if "residual" not in priors:
        priors = priors | {"Intercept": mm.Normal()}
    with twin_of(one_way(priors=priors), coordinates), pytest.raises(ValueError, match=named):
        pm.sample_prior_predictive(2)


def test_log_likelihood_predictions_and_new_data():
    model = one_way(priors=PROPER)
    with twin_of(model) as twin:
        trace = mm.sample(twin, draws=40, tune=300, rng=1)
        pm.compute_log_likelihood(trace, progressbar=False)
        drawn = trace.posterior.to_dataset() if hasattr(trace, "children") else trace.posterior
        drawn, y = drawn.isel(chain=0, draw=0), model.design.rows.response_matrix()
        means = (drawn["Intercept_levels"].values + drawn["a_levels"].values)[[0, 1]]
        noise = drawn["covariance"].values[1]
        expected = [
            stats.norm(means[0, 0], noise[0, 0] ** 0.5).logpdf(y[0, 0]),
            stats.multivariate_normal(means[1], noise).logpdf(y[1]),
        ]
        np.testing.assert_allclose(trace.log_likelihood["y"][0, 0, :2], expected)
        assert np.isnan(trace.observed_data["y"][0, 1])

        before = twin.compile_logp()(point := twin.initial_point())
        pm.set_data({"y_data": np.nan_to_num(y) + 3})
        assert twin.compile_logp()(point) < before - 5
        rows = np.ones((2000, 2))
        pm.set_data({"a_index": np.ones(2000, np.int32), "y_data": rows, "y_seen": rows})
        new = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    errors = new.posterior_predictive["y"].values[0, 0] - means[1]
    standard = np.linalg.solve(np.linalg.cholesky(noise), errors.T)
    assert stats.kstest(standard.ravel(), "norm").pvalue > FALSE_ALARM

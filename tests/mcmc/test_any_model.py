"""`mm.sample`, and what happens where the tape cannot be used."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.mcmc import nuts
from support import PROBABILITIES, excess, quantile_scores

pytestmark = pytest.mark.usefixtures("without_compiler")


def test_samples_a_users_model_with_its_dims():
    counts = np.array([[3, 7, 4], [0, 1, 0]])
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        rate = pm.Gamma("rate", 2, 1, dims="site")
        pm.Poisson("counts", rate[:, None], observed=pm.Data("table", counts))
        chance = pm.Beta("chance", 2, 3)
        pm.Binomial("heads", 10, chance, observed=8)
        pm.Deterministic("likely", chance > 0.5)
    trace = mm.sample(model, rng=1)
    posterior = trace.posterior
    assert posterior.attrs["backend"] == "tape"
    assert (posterior["likely"] == (posterior["chance"] > 0.5)).all()
    np.testing.assert_array_equal(trace.observed_data["counts"], counts)
    exact = [
        (posterior["rate"].sel(site="north"), stats.gamma(16, scale=1 / 4)),
        (posterior["rate"].sel(site="south"), stats.gamma(3, scale=1 / 4)),
        (posterior["chance"], stats.beta(10, 5)),
    ]
    assert excess(quantile_scores(x, law.ppf(PROBABILITIES)) for x, law in exact) < 1
    assert excess([quantile_scores(posterior["chance"], stats.beta(10, 6).ppf(PROBABILITIES))]) > 1


@pytest.fixture
def standard(monkeypatch):
    """PyMC's own sampler stands in for numba, which would take a minute to compile."""
    asked, run = [], nuts._standard

    def instead(model, names, length, settings, rng, backend, progress):
        asked.append(backend)
        return run(model, names, length, settings, rng, "pymc", progress)

    monkeypatch.setattr(nuts, "_standard", instead)
    monkeypatch.setattr(nuts, "CHAINS", 1)
    return asked


def test_a_graph_that_it_cannot_record_goes_to_a_standard_back_end(standard):
    with pm.Model() as model:
        pm.Deterministic("wave", pt.sin(pm.Normal("x")))
    with pytest.warns(UserWarning, match="not the tape: it applies `sin`"):
        trace = mm.sample(model, draws=80, tune=100, rng=1)
    assert standard == ["numba"]
    np.testing.assert_allclose(trace.posterior["wave"], np.sin(trace.posterior["x"]))
    assert trace.sample_stats["tree_depth"].shape == (1, 20)


def test_discrete_variables_go_to_pymcs_own_samplers(standard):
    with pm.Model() as model:
        pm.Bernoulli("coin", 0.5)
    with pytest.warns(UserWarning, match="not all continuous"):
        trace = mm.sample(model, draws=200, tune=10, rng=1)
    assert standard == ["pymc"]
    assert set(np.unique(trace.posterior["coin"])) == {0, 1}


def test_warns_of_divergences():
    with pm.Model() as funnel:
        pm.Normal("x", 0, pt.exp(pm.Normal("scale", 0, 5)), shape=3)
    with pytest.warns(UserWarning, match="iterations diverged"):
        mm.sample(funnel, draws=2000, tune=100, target_accept=0.3, rng=1)


def test_warns_of_chains_that_stay_apart_without_diverging(recwarn):
    with pm.Model() as model:
        x = pm.Normal("x", shape=8)
        mm.sample(model, draws=400, tune=200, rng=1)
        assert not [each for each in recwarn if "disagree" in str(each.message)]
        pm.Potential("two wells", -(30 * (x * x - 1) ** 2).sum())
    with pytest.warns(UserWarning, match="chains disagree on `x`"):
        mm.sample(model, draws=400, tune=200, rng=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no free variables"),
        ({"backend": "c"}, "backend"),
        ({"draws": 0}, "draws"),
        ({"tune": -1}, "tune"),
        ({"target_accept": 2.0}, "target_accept"),
        ({"pymc_model": "y ~ a"}, "takes a PyMC model"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.sample(**{"pymc_model": pm.Model()} | options)

"""The Gibbs sweep under `pm.sample`."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.checks.agreement.samples import DIMS
from mmanova_ppl.mcmc.distributions import stacked
from mmanova_ppl.mcmc.settings import ARVIZ_NAMES
from mmanova_ppl.mcmc.uncompiled import interpreted, no_compiler
from models import catalogue
from support import FALSE_ALARM

pytestmark = pytest.mark.usefixtures("without_compiler")
MODEL = catalogue()["unbalanced_one_way"].model()
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def test_its_draws_are_the_posterior():
    with MODEL.to_pymc(coordinates="paper") as twin:
        pm.Deterministic("twice", 2 * twin["covariance"], dims=DIMS[2:])
        step = mm.GibbsStep(twin)
        trace = pm.sample(1500, tune=0, chains=2, cores=1, step=step, random_seed=1, **QUIET)
    np.testing.assert_allclose(trace.posterior["twice"], 2 * trace.posterior["covariance"])
    nuts = MODEL.fit(engine="pymc", rng=1)
    assert mm.agreement(nuts, trace, false_alarm=FALSE_ALARM).verdict == "agree"
    assert mm.agreement(nuts, trace.posterior["twice"]).verdict == "disagree"


@pytest.mark.parametrize("name", ["mixed priors", "correlated slopes", "pedigree", "hierarchical"])
def test_a_point_is_the_sweeps_state(named_model, name):
    model = named_model(name)
    step = mm.GibbsStep(model.to_pymc(coordinates="paper"))
    twin, chain = step.twin, gibbs.Chain(gibbs.Problem(model.design, model.priors), step.rng)
    states = []
    for _ in range(2):
        chain.advance(3)
        states.append((chain.covariances(), chain.levels(), chain.hyperparameters()))
    block = [
        {key: np.stack([first[key], second[key]]) for key in first}
        for first, second in zip(*states, strict=True)
    ]
    outputs = twin.model.replace_rvs_by_values([twin.covariance, *twin.levels.values()])
    evaluate = interpreted(step.vars, outputs)
    for point, (covariances, levels, _) in zip(step._points(*block), states, strict=True):
        stack, *found = evaluate(*(point[each.name] for each in step.vars))
        np.testing.assert_allclose(stack, stacked(model.design, covariances), atol=1e-8)
        for term, values in zip(twin.levels, found, strict=True):
            np.testing.assert_allclose(np.atleast_2d(values), levels[term], atol=1e-8)


def step_by_pymc(step, draws):
    return pm.sample(draws, tune=0, chains=2, cores=1, step=step, random_seed=1, **QUIET)


def test_each_chain_starts_afresh():
    with MODEL.to_pymc(coordinates="paper") as twin, no_compiler():
        short, long = (step_by_pymc(mm.GibbsStep(twin), draws).posterior for draws in (2, 3))
    np.testing.assert_array_equal(short["covariance"], long["covariance"][:, :2])


def test_goes_to_another_process_whole():
    step = mm.GibbsStep(MODEL.to_pymc(coordinates="paper"))
    points = []
    for each in step, cloudpickle.loads(cloudpickle.dumps(step)):
        each.begin_chain(np.random.default_rng(1))
        points.append(each.step({})[0])
    np.testing.assert_equal(*points)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda twin: pm.Potential("tilt", twin["covariance"].sum()), "`tilt` was added"),
        (
            lambda twin: pm.Normal("assay", twin["a_levels"][0], observed=[0, 0]),
            "`assay` was added",
        ),
        (lambda twin: pm.set_data({"y_data": twin["y_data"].get_value() + 1}), "new values"),
    ],
)
def test_refuses_a_changed_density_before_or_after_it_is_made(change, message):
    with MODEL.to_pymc(coordinates="paper") as twin:
        step = mm.GibbsStep(twin)
        change(twin)
        with pytest.raises(mm.MmanovaError, match=message):
            mm.GibbsStep(twin)
        with pytest.raises(mm.MmanovaError, match=message), no_compiler():
            step_by_pymc(step, 1)


def test_refuses_any_other_model(named_model):
    twin = MODEL.to_pymc(coordinates="paper")
    for other in MODEL.to_pymc(), pm.do(twin, {"Intercept_levels": np.zeros(2)}), MODEL:
        with pytest.raises(mm.MmanovaError, match='coordinates="paper"'):
            mm.GibbsStep(other)
    with pytest.raises(mm.MmanovaError, match="does not apply"):
        mm.GibbsStep(named_model("confined").to_pymc(coordinates="paper"))


@pytest.mark.filterwarnings("error::FutureWarning")
def test_a_fit_runs_it_through_pymc_and_ctrl_c_stops_that(monkeypatch):
    steps, sample = [], pm.sample
    monkeypatch.setattr(pm, "sample", lambda *a, **k: (steps.append(k["step"]), sample(*a, **k)))
    fit = MODEL.fit(draws=400, rng=1, levels=False)
    assert (fit.engine, fit.sampler, fit.converged) == ("pymc", "gibbs", True)
    assert isinstance(steps[0], mm.GibbsStep)
    assert set(fit.draws.sample_stats) >= set(ARVIZ_NAMES.values())

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(gibbs.Stream, "next_block", interrupt)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(draws=400, rng=1)

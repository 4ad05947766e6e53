"""The Gibbs sweep under `pm.sample`."""

import itertools
from dataclasses import replace

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.checks.agreement.samples import DIMS
from mmanova_ppl.gibbs import engine
from mmanova_ppl.mcmc.distributions import stacked
from mmanova_ppl.mcmc.settings import ARVIZ_NAMES
from mmanova_ppl.mcmc.uncompiled import interpreted, no_compiler
from mmanova_ppl.mcmc.values import free_values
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
    points = free_values(twin, *block)
    for draw, (covariances, levels, _) in enumerate(states):
        stack, *found = evaluate(*(points[each.name][draw] for each in step.vars))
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
def test_a_fit_that_asks_for_it_is_the_trace_of_pm_sample(monkeypatch):
    traces, sample = [], pm.sample

    def watched(*arguments, step, **options):
        assert type(step) is mm.GibbsStep
        traces.append(sample(*arguments, step=step, **options))
        return traces[-1]

    monkeypatch.setattr(pm, "sample", watched)
    fit = MODEL.fit(engine="pymc", sampler="gibbs", draws=600, rng=1)
    assert (fit.engine, fit.sampler, fit.converged) == ("pymc", "gibbs", True)
    assert fit.verification and "in pm.sample" in " ".join(str(fit).split())
    np.testing.assert_allclose(fit.covariances(), traces[-1].posterior["covariance"])
    np.testing.assert_array_equal(fit.draws.levels["a"], traces[-1].posterior["a_levels"])
    assert set(fit.draws.sample_stats) >= set(ARVIZ_NAMES.values())


def test_a_trace_that_falls_short_is_drawn_again_with_more_sweeps(monkeypatch):
    verdicts, judge = [], engine.convergence_of

    def first_fails(draws):
        verdicts.append(judge(draws))
        return verdicts[-1] if verdicts[1:] else replace(verdicts[-1], rhat=2.0)

    monkeypatch.setattr(engine, "convergence_of", first_fails)
    monkeypatch.setattr(gibbs, "tune", lambda *arguments: 3)
    fit = MODEL.fit(engine="pymc", sampler="gibbs", draws=40, rng=1, levels=False)
    assert fit.converged and fit.draws.diagnostics.thin == 6
    assert fit.draws.shape == (4, 10) and "a" not in fit.draws.levels


@pytest.mark.parametrize("steps", [0, 160])
def test_ctrl_c_stops_a_fit_in_pm_sample(monkeypatch, steps):
    calls, step = itertools.count(), mm.GibbsStep.step

    def interrupted(self, point):
        if next(calls) == steps:
            raise KeyboardInterrupt
        return step(self, point)

    monkeypatch.setattr(mm.GibbsStep, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        MODEL.fit(engine="pymc", sampler="gibbs", draws=400, rng=1)

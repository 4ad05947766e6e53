"""The twin's draws against answers from elsewhere."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from mmanova_ppl.draws.convergence import judge
from mmanova_ppl.mcmc import engine
from mmanova_ppl.mcmc.coordinates.plan import plan_coordinates
from mmanova_ppl.mcmc.settings import Settings
from mmanova_ppl.model import Model
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.support.diagnostics import ess_mean
from mmanova_ppl.support.errors import MmanovaError
from support import POSTERIOR_CASES, excess_over_expected, expected_posterior, real_table

UNTIDY = {
    "cmip3_global_annual.csv": (
        "tas + pr ~ model*scenario + decade + I(decade**2) + model:decade + scenario:decade",
        (),
    ),
    "btdata.csv": ("tarsus + back ~ sex + hatchdate + dam + fosternest", "sex"),
    "gcsemv.csv": ("written + course ~ gender + C(school)", "gender"),
    "penguins.csv": (
        "bill_length_mm + bill_depth_mm + flipper_length_mm + body_mass_g ~ species + sex",
        (),
    ),
}


def reference_model(case):
    expected = expected_posterior(case)
    return Model(expected["formula"], real_table(expected["file"]), **expected["options"])


def dyestuff():
    return Model("Yield ~ Batch", real_table("dyestuff.csv"))


@cache
def untidy_fit(file):
    formula, fixed = UNTIDY[file]
    return Model(formula, real_table(file), fixed=fixed).fit(engine="pymc", rng=1)


def assert_converged(fit):
    verdict = judge(fit.draws)
    assert fit.draws.converged
    assert verdict.rhat < 1.01
    assert min(verdict.bulk, verdict.tail) > 400
    assert verdict.divergences <= verdict.iterations / 1000


@pytest.mark.slow
@pytest.mark.parametrize("case", POSTERIOR_CASES)
def test_converges_to_the_reference_posterior(case):
    fit = reference_model(case).fit(engine="pymc", rng=1)
    assert (fit.engine, fit.sampler) == ("pymc", "nuts")
    assert_converged(fit)
    assert excess_over_expected(fit, expected_posterior(case)) < 1


def test_the_reference_tells_another_posterior_apart():
    fit = reference_model("machines_free").fit(engine="pymc", rng=1)
    assert excess_over_expected(fit, expected_posterior("machines")) > 1


@pytest.mark.slow
@pytest.mark.parametrize("case", ["pastes", "skulls"])
def test_wrong_preconditioning_leaves_the_posterior_alone(case):
    model, rng = reference_model(case), np.random.default_rng(1)
    size = len(model.design.responses)
    wrong = model.design.with_residual(estimate=3 * np.diag(model.design.noise.diagonal()))
    coordinates = plan_coordinates(wrong, model.priors)
    stages = [
        replace(
            stage,
            estimates=stage.estimates + 0.2 * rng.normal(size=stage.estimates.shape),
            noise_weights=2 * stage.noise_weights,
            adjustments=tuple((*steps[:-1], 0.8 * steps[-1]) for steps in stage.adjustments),
        )
        for stage in coordinates.stages
    ]
    pilots = {
        name: replace(pilot, covariance=5 * pilot.covariance + 0.1 * np.eye(size), df=pilot.df + 3)
        for name, pilot in coordinates.pilots.items()
    }
    coordinates = replace(coordinates, stages=tuple(stages), pilots=pilots)
    draws = engine.run(model.design, model.priors, coordinates, 1500, Settings(500, 0.95), rng)
    fit = Fit(model.design, model.priors, draws, (), {})
    assert judge(draws).bulk > 400
    assert excess_over_expected(fit, expected_posterior(case)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("file", UNTIDY)
def test_converges_on_untidy_tables(file):
    assert untidy_fit(file).engine == "pymc"
    assert_converged(untidy_fit(file))


def test_btdata_agrees_with_brms():
    """Posterior means from brms's multivariate vignette, whose priors differ."""
    published = {
        "dam": (0.48, 0.25, -0.52),
        "fosternest": (0.26, 0.35, 0.70),
        "residual": (0.76, 0.90, -0.05),
    }
    for batch, (*deviations, correlation) in published.items():
        matrices = untidy_fit("btdata.csv").covariances().sel(batch=batch).values
        ours = np.sqrt(np.einsum("...ii->...i", matrices))
        np.testing.assert_allclose(ours.mean(axis=(0, 1)), deviations, atol=0.03)
        assert abs((matrices[..., 0, 1] / ours.prod(axis=-1)).mean() - correlation) < 0.1


def test_gcsemv_agrees_with_mcmcglmm():
    """Posterior medians from MCMCglmm 2.36, with the missing scores modelled."""
    fit = untidy_fit("gcsemv.csv")
    medians = fit.covariances().median(["chain", "draw"]).values[:, [0, 0, 1], [0, 1, 1]]
    assert len(fit.design.rows) == 1905
    np.testing.assert_allclose(medians, [[49.0, 24.9, 78.7], [124.7, 72.9, 180.5]], rtol=0.05)


@pytest.mark.slow
def test_realised_errors_are_those_of_the_levels(named_model):
    """Missing responses' errors add their conditional mean square, on average."""
    for name in ("empty cell and slopes", "matrix covariates"):
        model = named_model(name)
        design, rng = model.design, np.random.default_rng(1)
        coordinates = plan_coordinates(design, model.priors)
        draws = engine.run(design, model.priors, coordinates, 100, Settings(60, 0.8), rng)
        errors = design.rows.response_matrix()
        for term in design.terms:
            levels = draws.levels[term.name][:, :, design.row_levels(term)]
            if term.covariate in design.rows.matrices:
                errors = errors - (design.rows.matrices[term.covariate] @ levels[..., None])[..., 0]
            else:
                errors = errors - design.row_weights(term)[:, None] * levels
        residual, expected = draws.superpopulation.matrices()[:, :, -1], 0.0
        for error in np.moveaxis(errors, 2, 0):
            seen = ~np.isnan(error[0, 0])
            gain = np.linalg.solve(residual[..., seen, :][..., seen], residual[..., seen, :])
            mean = error[..., None, seen] @ gain
            expected += mean.mT @ mean + residual - residual[..., seen] @ gain
        gaps = draws.finite.matrices()[:, :, -1] - expected / len(design.rows)
        assert (np.abs(gaps.mean(axis=(0, 1))) < 4 * gaps.std(axis=(0, 1)) / 20 + 1e-9).all()
        assert (gaps.std() > 1e-3) == (name == "matrix covariates")


@pytest.mark.slow
def test_insteval_agrees_with_lme4_in_under_two_gigabytes(tmp_path):
    """A short run with every level kept. `validation.twin_convergence` makes the full one."""
    pytest.importorskip("resource")
    real_table("insteval.csv.gz")[["y", "s", "d"]].to_csv(tmp_path / "table.csv", index=False)
    script = (
        "import resource, sys\n"
        "from mmanova_ppl.model import Model\n"
        "fit = Model('y ~ C(s) + C(d)', sys.argv[1]).fit(engine='pymc', draws=200, rng=1)\n"
        "print(*fit.criterion('trace').median(['chain', 'draw']).values)\n"
        "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "table.csv"], capture_output=True, check=True
    )
    *medians, peak = map(float, done.stdout.split())
    np.testing.assert_allclose(medians, [0.1062, 0.2737, 1.3872], rtol=0.03)
    assert peak * (1 if sys.platform == "darwin" else 1024) < 2e9


def test_converges_when_some_levels_lack_a_response_altogether():
    rng = np.random.default_rng(1)
    lab = np.repeat(np.arange(12), 8)
    values = 30 * rng.normal(size=(12, 2))[lab] + rng.normal(size=(96, 2))
    values[lab < 3, 0] = values[lab > 9, 1] = np.nan
    table = pd.DataFrame(values, columns=["y", "z"]).assign(lab=lab)
    fit = Model("y + z ~ C(lab)", table).fit(engine="pymc", rng=1)
    assert_converged(fit)
    # Coordinates that treat both responses alike need hundreds of steps an iteration.
    assert fit.draws.sample_stats["n_steps"].mean() < 64


@pytest.mark.slow
def test_ranks_and_log_determinants_describe_the_matrices(model):
    coordinates = plan_coordinates(model.design, model.priors)
    rng = np.random.default_rng(1)
    draws = engine.run(model.design, model.priors, coordinates, 4, Settings(20, 0.8), rng)
    assert draws.finite.names == model.design.finite_names
    for population in (draws.superpopulation, draws.finite):
        matrices, ranks = population.matrices(), np.array(population.ranks)
        assert (np.linalg.matrix_rank(matrices, rtol=1e-12) == ranks).all()
        logs = np.where(ranks == matrices.shape[-1], np.linalg.slogdet(matrices)[1], -np.inf)
        np.testing.assert_allclose(population.log_determinants, logs, atol=1e-5)


def test_a_flat_term_that_was_reduced_away_is_zero():
    table = real_table("sleepstudy.csv").assign(Hours=lambda rows: 24 * rows.Days)
    fit = Model("Reaction ~ Days + Hours + C(Subject)", table).fit(engine="pymc", rng=1)
    assert fit.draws.converged
    assert not fit.draws.levels["Hours"].any()
    slope = fit.draws.levels["Days"][..., 0, 0]
    least_squares = np.polyfit(table.Days, table.Reaction, 1)[0]
    assert abs(slope.mean() - least_squares) < 4 * slope.std() / np.sqrt(ess_mean(slope))


def test_gives_the_draws_asked_for_and_can_drop_the_levels():
    fit = dyestuff().fit(engine="pymc", draws=1001, rng=1, levels=False)
    draws = fit.draws
    assert draws.converged
    assert any("rounded up to 1,004" in note for note in fit.notes)
    assert list(draws.levels) == ["Intercept"]
    assert {values.shape for values in draws.sample_stats.values()} == {(4, 251)}
    assert draws.finite.traces().shape == draws.superpopulation.traces().shape == (4, 251, 2)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot limit the cores")
def test_a_seed_gives_the_same_draws_on_one_core():
    def draws(seed):
        return dyestuff().fit(engine="pymc", draws=200, rng=seed).draws.levels["Batch"]

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        on_one_core = draws(1)
    finally:
        os.sched_setaffinity(0, cores)
    np.testing.assert_array_equal(draws(1), on_one_core)
    assert not np.array_equal(draws(2), on_one_core)
    assert not np.array_equal(on_one_core[0], on_one_core[1])


def test_too_few_draws_are_not_called_converged():
    fit = dyestuff().fit(engine="pymc", draws=40, rng=1)
    assert not fit.converged
    assert "did not converge" in fit.notes[-1]
    assert "more draws" in fit.notes[-1]


def test_a_failed_run_is_repeated_with_safer_settings(monkeypatch):
    monkeypatch.setattr(engine, "FIRST", Settings(tune=100, target_accept=0.02))
    fit = reference_model("dyestuff").fit(engine="pymc", rng=1)
    assert "run again" in fit.notes[-1]
    assert fit.covariances().shape[:2] == (4, 1000)
    assert_converged(fit)
    assert excess_over_expected(fit, expected_posterior("dyestuff")) < 1


@pytest.mark.slow
@pytest.mark.parametrize(("diverging", "converges"), [(2, True), (3, False)])
def test_divergences_alone_earn_a_third_run(monkeypatch, diverging, converges):
    real_run, targets = engine.run, []

    def run_that_diverges(design, priors, plan, length, settings, *others):
        targets.append(settings.target_accept)
        found = real_run(design, priors, plan, length, Settings(300, 0.9), *others)
        found.sample_stats["diverging"][0, :30] = len(targets) <= diverging
        return found

    monkeypatch.setattr(engine, "run", run_that_diverges)
    fit = dyestuff().fit(engine="pymc", rng=1)
    assert targets == [0.85, 0.99, 0.9998]
    assert fit.converged == converges
    assert sum(note.startswith("In a second run of NUTS") for note in fit.notes) == 1


def test_two_failed_runs_are_reported(monkeypatch):
    real_run, runs = engine.run, []

    def run_with_a_stray_chain(*arguments):
        runs.append(real_run(*arguments))
        runs[-1].levels["Intercept"][0] += 100
        return runs[-1]

    monkeypatch.setattr(engine, "run", run_with_a_stray_chain)
    fit = dyestuff().fit(engine="pymc", rng=1)
    assert len(runs) == 2
    assert not fit.converged
    assert fit.notes[-1].startswith("NUTS did not converge: R-hat is 1.")
    assert "did not converge" in " ".join(str(fit).split())


def test_a_model_too_large_is_refused(monkeypatch):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 65))).add_prefix("y")
    with pytest.raises(MmanovaError, match="at most 64 responses"):
        Model(". ~ g", table.assign(g=list("ab") * 100)).fit(engine="pymc")
    monkeypatch.setenv("MMANOVA_MEMORY_GB", "0.0004")
    with pytest.raises(MmanovaError, match=r"Use at most [\d,]+ draws"):
        dyestuff().fit(engine="pymc", levels=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_shows_progress_and_stops_every_chain_on_ctrl_c():
    script = (
        "import signal, time, numpy as np, pandas as pd\n"
        "from mmanova_ppl.mcmc import engine\n"
        "from mmanova_ppl.mcmc.tape import chains, program\n"
        "from mmanova_ppl.model import Model\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "Model('y ~ 1', {'y': [1, 2, 4]}).fit(engine='pymc', draws=16)  # The self-test.\n"
        "engine.FIRST, made = engine.Settings(10**8, 0.8), []\n"
        "chains.Evaluator = lambda each: made.append(program.Evaluator(each)) or made[-1]\n"
        "table = pd.DataFrame({'y': np.sin(np.arange(21)), 'g': list('abcd' * 5 + 'a')})\n"
        "try:\n"
        "    Model('y ~ g', table).fit(engine='pymc', progress=True)\n"
        "except KeyboardInterrupt:\n"
        "    before = [int(each.iterations[0]) for each in made]\n"
        "    time.sleep(0.5)\n"
        "    print(len(made), before == [int(each.iterations[0]) for each in made])"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            shown = b""
            while shown.count(b"NUTS:") < 3 and (more := child.stderr.read1()):
                shown += more
            child.send_signal(signal.SIGINT)
            printed, _ = child.communicate(timeout=120)
        finally:
            child.kill()
    assert b"Compiling" in shown
    assert printed.split() == [b"4", b"True"]

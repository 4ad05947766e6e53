"""The marginal engine's draws, against the closed form and quadrature."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.marginal import engine, posterior
from mmanova_ppl.priors import Prior
from mmanova_ppl.support.diagnostics import ess_mean
from models import catalogue
from support import real_table

ENTRIES = catalogue()
FALSE_ALARM = 1e-3


@pytest.fixture(scope="module")
def nested():
    model = ENTRIES["nested"].model()
    return model, model.fit(rng=1), model.fit(engine="marginal", rng=2)


def test_it_agrees_with_the_closed_form(nested):
    _, exact, fit = nested
    assert (fit.engine, fit.sampler, fit.converged) == ("marginal", "metropolis", True)
    mm.agreement(exact, fit, false_alarm=FALSE_ALARM).require()


def test_it_has_every_statistic_and_is_saved_whole(nested, tmp_path):
    fit = nested[2]
    expected = {
        "diverging",
        "energy",
        "lp",
        "tree_depth",
        "n_steps",
        "step_size",
        "acceptance_rate",
    }
    assert set(fit.draws.sample_stats) == expected
    fit.save(tmp_path / "fit.nc")
    assert str(mm.load(tmp_path / "fit.nc")) == str(fit)
    assert "marginal engine" in str(fit)


@pytest.fixture
def guided(monkeypatch):
    """Every likelihood counts as costly, and the surrogate is shifted by a wrong slope."""
    monkeypatch.setattr(posterior, "GUIDED_COST", 0)
    monkeypatch.setattr(posterior, "POOR_FIT", np.inf)
    best = posterior.best_surrogate

    class Tilted:
        def __init__(self, *given):
            self.own = best(*given)
            self.errors = self.own.errors

        def __call__(self, omegas):
            return self.own(omegas) + 1.2 * np.log(omegas[-1][:, 0, 0])

    monkeypatch.setattr(posterior, "best_surrogate", Tilted)


@pytest.mark.slow
def test_metropolis_corrects_a_surrogate_that_is_wrong(nested, guided):
    model, exact, _ = nested
    fit = model.fit(engine="marginal", rng=3)
    assert fit.converged
    mm.agreement(exact, fit, false_alarm=FALSE_ALARM).require()


@pytest.mark.slow
def test_without_that_correction_the_draws_are_wrong(nested, guided, monkeypatch):
    monkeypatch.setattr(engine, "accepted", lambda gain, rng: np.isfinite(gain))
    model, exact, _ = nested
    check = mm.agreement(exact, model.fit(engine="marginal", rng=3), false_alarm=FALSE_ALARM)
    assert check.verdict == "disagree"


@dataclass(frozen=True, eq=False)
class LogNormal(Prior):
    """As a user would write it, for one matrix at a time."""

    structure = "diagonal"
    is_proper = True

    def log_density(self, covariance, noise, xp=np):
        logs = xp.log(xp.diagonal(covariance))
        return (-0.5 * logs**2 - logs).sum()


def test_a_prior_of_ones_own_gives_what_quadrature_does():
    schools = real_table("eight_schools.csv")
    y, errors = schools.iloc[:, -2].to_numpy(float), schools.iloc[:, -1].to_numpy(float)
    table = pd.DataFrame({"y": y, "se": errors})
    fit = mm.fit("y ~ 1", table, known_error="se", priors={"residual": LogNormal()}, rng=1)
    assert fit.sampler == "metropolis" and fit.verification

    logs = np.linspace(-8, 8, 2001)
    weights = 1 / (np.exp(logs)[:, None] + errors**2)
    means = weights @ y / weights.sum(axis=1)
    misfit = (weights * (y - means[:, None]) ** 2).sum(axis=1) + logs**2
    density = np.sqrt(weights.prod(axis=1) / weights.sum(axis=1)) * np.exp(-misfit / 2)
    drawn = np.log(fit.variances().to_numpy()), fit.coefficients().to_numpy()
    for draws, values in zip(drawn, (logs, means), strict=True):
        error = draws.std() / np.sqrt(ess_mean(draws).item())
        assert abs(draws.mean() - np.average(values, weights=density)) < 4 * error


@pytest.mark.slow
def test_a_hundred_responses_with_a_known_correlation_may_lose_a_row():
    rng, d = np.random.default_rng(1), 100
    correlation = 0.6 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    root, groups = np.linalg.cholesky(correlation), np.repeat(np.arange(6), 4)[1:]
    values = (2 * rng.normal(size=(6, d))[groups] + rng.normal(size=(len(groups), d))) @ root.T
    table = pd.DataFrame(values).add_prefix("y").assign(g=[f"g{each}" for each in groups])
    fit = mm.fit(". ~ g", table, correlation=correlation, draws=1000, rng=1)
    assert fit.engine == "marginal" and fit.converged
    variances = fit.variances().mean("response")
    assert (
        abs(variances.mean(("chain", "draw")) - [4, 1]) < 4 * variances.std(("chain", "draw"))
    ).all()
    finite = fit.criterion("trace", "finite").mean(("chain", "draw")) / d
    assert np.allclose(finite, [4, 1], rtol=0.3)


@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_threads(monkeypatch):
    model, found = ENTRIES["known_correlation_by_batch"].model(), []
    for threads in "13":
        monkeypatch.setenv("MMANOVA_THREADS", threads)
        found.append(model.fit(engine="marginal", draws=100, rng=1).criterion("trace", "finite"))
    assert found[0].shape[:2] == (4, 25) and np.array_equal(*found)


@pytest.mark.slow
def test_it_loads_neither_pymc_nor_numba():
    code = (
        "import sys, mmanova_ppl as mm\n"
        "mm.fit('y1 ~ alpha', mm.simulate_one_way(rng=1)[1:], engine='marginal', rng=1)\n"
        "sys.exit(bool({'pymc', 'pytensor', 'numba'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

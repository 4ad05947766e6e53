"""Simulation-based calibration (Talts and others, 2018; Modrák and others, 2023).

If parameters come from the prior and data from those parameters, then a right engine gives
each true value a uniform rank among its posterior draws.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mmanova_ppl.checks.agreement.quantile_tests import POWER, PROBABILITIES
from mmanova_ppl.checks.agreement.quantities import KEY_NAMES, Quantity, marginals
from mmanova_ppl.checks.agreement.reports import Calibration, Curves
from mmanova_ppl.checks.agreement.samples import DOUBLE, from_matrices
from mmanova_ppl.checks.agreement.verdict import check_false_alarm
from mmanova_ppl.checks.calibration import generative
from mmanova_ppl.checks.study.runner import Outcome, check_count, run_study
from mmanova_ppl.design.build import with_responses
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.model import Model
from mmanova_ppl.priors import Priors
from mmanova_ppl.routes import STEP, SWEEP, Route, refusal, routes_for
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.errors import MmanovaError

# Each fit is thinned to this many draws, so that every tested probability is a whole rank.
KEPT = 199
FEWEST_REPLICATES = 100
# A fit is poor if neighbours among the kept draws are more correlated than this. An effective
# size from so few draws is too noisy to use. Too many poor fits leave the verdict open.
MOST_AUTOCORRELATION = 0.5
MOST_POOR = 0.05
MOST_LEVEL_RESPONSES = 5
LIKELIHOOD = "joint log likelihood"


def calibrate(
    model: Model,
    *,
    engine: str | Callable[..., Draws] = "auto",
    replicates: int = 200,
    draws: int = 1000,
    rng: Seed = None,
    false_alarm: float = 0.01,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Check an engine on data simulated from the model's own prior.

    Args:
        model: Gives the design, the pattern of missing responses and the priors, which must be
            proper for every covariance. Its responses' values are replaced.
        engine: As in `Model.fit`, or a function `(design, priors, *, draws, rng) -> Draws`
            that keeps the levels. Where there is no closed form, "auto" is "gibbs" if that applies.
        draws: For each replicate's fit. They are thinned to 199.
        false_alarm: The most that the chance of "disagree" can be for a right engine.
        executor, checkpoint, progress: As in `run_study`.
    """
    if not isinstance(model, Model):
        raise MmanovaError("`calibrate` takes a model: `Model(formula, data, priors=...)`.")
    check_false_alarm(false_alarm)
    check_count("draws", draws, KEPT + 1)
    design, priors = model.design, dict(model.priors)
    generative.check_proper(design, priors)
    route = engine if callable(engine) else _route(model, engine)
    # Without its caches, the design identifies the same checkpoint whatever was fitted before.
    bare = replace(design, known_cells=[], known_contrasts={})
    found = run_study(
        partial(_replicate, bare, priors, route, int(draws)),
        replicates,
        rng=rng,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        label="calibration",
    )
    return _judge(found, float(false_alarm), getattr(engine, "__name__", str(found["engine"][0])))


def _route(model: Model, engine: str) -> Route:
    """The first that applies. A fit that does not converge must count, so nothing takes over."""
    allowed = routes_for(model.design, model.priors, engine)
    for route in (SWEEP if each is STEP else each for each in allowed):
        if not (reasons := route.engine.obstacles(model.design, model.priors)):
            return route
    raise refusal(route, reasons[0])


def _sample(
    design: Design, priors: Priors, engine: Any, draws: int, rng: np.random.Generator
) -> Draws:
    if isinstance(engine, Route):
        return engine.engine.sample(design, priors, draws=draws, rng=rng, **engine.options)
    result = engine(design, priors, draws=draws, rng=rng)
    if not isinstance(result, Draws) or any(t.name not in result.levels for t in design.terms):
        raise MmanovaError("The engine must return a `Draws` that has every term's levels.")
    if result.superpopulation.traces()[..., 0].size < KEPT:
        raise MmanovaError(f"The engine returned fewer than {KEPT} draws. Return all of `draws`.")
    return result


def _replicate(
    design: Design, priors: Priors, engine: Any, draws: int, rng: np.random.Generator
) -> dict[str, Any]:
    design = replace(design, known_cells=[], known_contrasts={})
    truth, responses = generative.simulate(design, priors, 1, rng)
    design = with_responses(design, responses[0], check=False)
    posterior = _sample(design, priors, engine, draws, rng)
    found = sorted(_quantities(design, truth, _thinned(posterior)), key=lambda each: each.key)
    true = np.array([each.values[0].item() for each in found])
    drawn = np.stack([each.values[1].ravel() for each in found], axis=-1)
    if np.isnan(drawn).any():
        raise MmanovaError("The engine returned NaN. Check it on one data set first.")
    ties = (drawn == true).sum(axis=0)
    order = stats.rankdata(drawn, axis=0) - (KEPT + 1) / 2
    slow = (order[1:] * order[:-1]).sum(axis=0) > MOST_AUTOCORRELATION * (order**2).sum(axis=0)
    return {
        "keys": [each.key for each in found],
        "ranks": (drawn < true).sum(axis=0) + rng.integers(ties + 1),
        "tied": ties == KEPT,
        "poor": slow.any() or not posterior.converged,
        "engine": posterior.engine,
    }


def _thinned(draws: Draws) -> Draws:
    def thin(values: Floats) -> Floats:
        chains, length = values.shape[:2]
        places = np.linspace(0, chains * length - 1, KEPT).round().astype(int)
        return values[places // length, places % length][None]

    kept = draws.taken(thin)
    # The truth's determinants come from its matrices, so these must too.
    wider, realised = (
        from_matrices(p.names, p.matrices()) for p in (kept.superpopulation, kept.finite)
    )
    return replace(kept, superpopulation=wider, finite=realised)


def _quantities(design: Design, *sides: Draws) -> Iterator[Quantity]:
    likelihoods = tuple(generative.log_likelihood(design, side) for side in sides)
    yield Quantity("", "", LIKELIHOOD, likelihoods)
    yield from marginals("super", [s.superpopulation for s in sides], design.responses, DOUBLE)
    yield from marginals("finite", [side.finite for side in sides], design.responses, DOUBLE)
    for name in sides[0].joint:
        logs = tuple(np.linalg.slogdet(side.joint[name]).logabsdet for side in sides)
        yield Quantity("super", name, "log_determinant", logs)
        yield Quantity(
            "super",
            name,
            "first covariance",
            tuple(s.joint[name][..., 0, len(design.responses)] for s in sides),
        )
    for term in design.terms:
        for place, response in enumerate(design.responses[:MOST_LEVEL_RESPONSES]):
            first = tuple(side.levels[term.name][0, :, 0, place] for side in sides)
            yield Quantity("levels", term.name, f"first level({response})", first)


def _judge(found: Outcome, false_alarm: float, engine: str) -> Calibration:
    """Exact binomial limits on the ranks' ECDF, with Bonferroni over points and quantities."""
    varies = ~found["tied"].all(axis=0)
    ranks, replicates = found["ranks"][:, varies], len(found["ranks"])
    index = pd.MultiIndex.from_arrays(found["keys"][0, varies].T.tolist(), names=KEY_NAMES)
    grid = np.arange(KEPT + 2) / (KEPT + 1)
    below = np.array([np.searchsorted(np.sort(each), np.arange(KEPT + 2)) for each in ranks.T])
    counts = below[:, np.rint(PROBABILITIES * (KEPT + 1)).astype(int)]
    tail, binomial = false_alarm / 2 / counts.size, stats.binom(replicates, PROBABILITIES)
    chances = np.minimum(binomial.cdf(counts), binomial.sf(counts - 1))
    excess = stats.norm.isf(np.clip(chances, 1e-300, 0.5)) / stats.norm.isf(tail)
    differences = counts / replicates - PROBABILITIES
    low, high = (
        np.broadcast_to(edge / replicates - PROBABILITIES, counts.shape)
        for edge in (binomial.ppf(tail), binomial.isf(tail))
    )
    lines, point = np.arange(len(index)), excess.argmax(axis=1)
    shift = differences[lines, point]
    margin = stats.norm.ppf(POWER) / 2 / np.sqrt(replicates)
    columns = {
        "probability": PROBABILITIES[point],
        "share": counts[lines, point] / replicates,
        "shift": shift,
        "limit": np.abs(np.where(shift < 0, low[lines, point], high[lines, point])),
        "excess": excess[lines, point],
        "detectable": min(high[0, PROBABILITIES.size // 2] + margin, 1.0),
    }

    # Poor fits stay in: leaving them out would select the data sets, and so bend the ranks.
    poor = int(found["poor"].sum())
    sentence = f"{poor:,} of {replicates:,} fits mixed poorly or did not converge."
    reasons = [f"{sentence} Take more draws."] if poor > MOST_POOR * replicates else []
    failed = excess.max() > 1 and not reasons
    if replicates < FEWEST_REPLICATES and not failed:
        reasons.append(f"Too few replicates: {replicates}, where {FEWEST_REPLICATES} are needed.")
    return Calibration(
        "disagree" if failed else "inconclusive" if reasons else "agree",
        pd.DataFrame(columns, index),
        false_alarm,
        tuple(reasons),
        (f"{sentence} Their ranks are counted.",) if poor else (),
        Curves(grid, below / replicates - grid, PROBABILITIES, differences, low, high),
        engine,
        pd.DataFrame(ranks, columns=index),
        poor,
    )

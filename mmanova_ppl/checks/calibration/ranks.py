"""Simulation-based calibration (Talts and others, 2018; Modrák and others, 2023).

If parameters come from the prior and data from those parameters, then a right engine gives
each true value a uniform rank among its posterior draws.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mmanova_ppl.checks.agreement.quantities import Quantity, marginals
from mmanova_ppl.checks.agreement.reports import Calibration
from mmanova_ppl.checks.agreement.samples import DOUBLE, from_matrices
from mmanova_ppl.checks.calibration import generative
from mmanova_ppl.checks.calibration.tally import (
    KEPT,
    LIKELIHOOD,
    entry_quantities,
    judge,
    kept_places,
    ranked,
)
from mmanova_ppl.checks.study.runner import Replicate, check_count, run_study
from mmanova_ppl.design.build import with_responses
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.variables import Function, at_each_draw, check_functions
from mmanova_ppl.model import Model
from mmanova_ppl.priors import Priors
from mmanova_ppl.routes import STEP, SWEEP, Route, refusal, routes_for
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.compat import load_pymc
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.verdicts import check_false_alarm

MOST_LEVEL_RESPONSES = 5


def calibrate(
    model: Any,
    *,
    sampler: Callable[..., Any] | None = None,
    quantities: Mapping[str, Function] | None = None,
    engine: str | Callable[..., Draws] = "auto",
    replicates: int = 200,
    draws: int = 1000,
    rng: Seed = None,
    false_alarm: float = 0.01,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Check a sampler on data simulated from the model's own prior, which must be proper.

    Args:
        model: Any PyMC model, or a `Model`. Its observed values are replaced. A `Model` keeps its
            pattern of missing responses, and its flat terms need no proper prior.
        sampler: For a PyMC model: `sampler(observed, rng)` takes a dict of simulated data, and
            returns 199 or more draws of every free variable, in any form that `verify` takes. By
            default it is `sample`.
        quantities: Further things to rank, by name. Each is a function that takes one draw and
            the simulated data, in one dict, and returns a number or an array.
        engine: For a `Model`: as in `Model.fit`, or a function `(design, priors, *, draws, rng)
            -> Draws` that keeps the levels. Where there is no closed form, "auto" is the
            engine that a fit would take first, and its draws are not verified.
        draws: For each replicate's fit, unless `sampler` decides. They are thinned to 199.
        false_alarm: The most that the chance of "disagree" can be for a right sampler.
        executor, checkpoint, progress: As in `run_study`.
    """
    check_false_alarm(false_alarm)
    check_count("draws", draws, KEPT + 1)
    functions = check_functions(quantities)
    if isinstance(model, Model):
        if sampler is not None:
            raise MmanovaError(
                "`sampler` is for a PyMC model. For a `Model`, give `engine`, or its `to_pymc()`."
            )
        one, left_out = _on_a_design(model, engine, functions, int(draws))
    else:
        if engine != "auto":
            raise MmanovaError("`engine` is for a `Model`. For a PyMC model, give `sampler`.")
        if sampler is not None and not callable(sampler):
            raise MmanovaError("`sampler` must be a function: `sampler(observed, rng)`.")
        load_pymc()
        from mmanova_ppl.checks.calibration import any_model

        simulator = any_model.Simulator(model)
        one = partial(any_model.replicate, simulator, sampler, functions, int(draws))
        left_out = simulator.left_out()
    found = run_study(
        one,
        replicates,
        rng=rng,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        label="calibration",
    )
    name = getattr(engine, "__name__", str(found["engine"][0]))
    name = name if sampler is None else getattr(sampler, "__name__", "the sampler")
    return judge(found, float(false_alarm), name, left_out)


def _on_a_design(
    model: Model, engine: Any, functions: Mapping[str, Function], draws: int
) -> tuple[Replicate, tuple[str, ...]]:
    design, priors = model.design, dict(model.priors)
    generative.check_proper(design, priors)
    route = engine if callable(engine) else _route(model, engine)
    # Without its caches, the design identifies the same checkpoint whatever was fitted before.
    bare = replace(design, known_cells=[], known_contrasts={})
    left_out = (
        f"All but each term's first level, in up to {MOST_LEVEL_RESPONSES} responses, except in "
        "the log likelihood and the finite population."
    )
    return partial(_replicate, bare, priors, route, functions, draws), (left_out,)


def _route(model: Model, engine: str) -> Route:
    """The first that applies. A fit that does not converge must count, so nothing takes over."""
    allowed = routes_for(model.design, model.priors, engine)
    for route in (SWEEP if each == STEP else each for each in allowed):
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
        raise MmanovaError(
            "The engine must return a `Draws` that has every term's levels. `assemble_draws` makes "
            "one."
        )
    if result.superpopulation.traces()[..., 0].size < KEPT:
        raise MmanovaError(f"The engine returned fewer than {KEPT} draws. Return all of `draws`.")
    return result


def _replicate(
    design: Design,
    priors: Priors,
    engine: Any,
    functions: Mapping[str, Function],
    draws: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    design = replace(design, known_cells=[], known_contrasts={})
    truth, responses = generative.simulate(design, priors, 1, rng)
    design = with_responses(design, responses[0], check=False)
    posterior = _sample(design, priors, engine, draws, rng)
    sides = truth, _thinned(posterior)
    found = list(_quantities(design, *sides))
    for name, function in functions.items():
        values = np.concatenate(
            [at_each_draw(name, function, _named(design, side), y=responses[0]) for side in sides]
        )
        found += entry_quantities("function", name, values, values[0].size)
    return ranked(found, posterior.converged, rng) | {"engine": posterior.engine}


def _named(design: Design, draws: Draws) -> dict[str, Floats]:
    """The first chain, under the names that the twin has."""
    found = {"covariance": draws.superpopulation.matrices()[0]}
    for term in design.terms:
        levels = draws.levels[term.name][0]
        found[f"{term.name}_levels"] = levels if term.factors else levels[:, 0]
    return found


def _thinned(draws: Draws) -> Draws:
    kept = draws.taken(lambda values: values[kept_places(*draws.shape)][None])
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

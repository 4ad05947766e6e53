"""A PyMC model's own log density as a program, confirmed against PyMC's value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import MvNormalRV

from mmanova_ppl.mcmc.distributions import PARTLY_SEEN
from mmanova_ppl.mcmc.tape.cross_products import summed_log_density
from mmanova_ppl.mcmc.tape.program import Evaluator, Program
from mmanova_ppl.mcmc.tape.recorder import Recorder
from mmanova_ppl.mcmc.tape.steps import Unrecordable
from mmanova_ppl.mcmc.tape.traced import Traced, lifted, slots_of
from mmanova_ppl.mcmc.uncompiled import interpreted, unravel
from mmanova_ppl.support.arrays import Floats

TRIES = 5


@dataclass(frozen=True, eq=False)
class Compiled:
    """Programs whose point is each of the model's value variables in turn, like `start`."""

    density: Program
    outputs: Program
    start: Floats


def compile_model(
    model: pm.Model, start: Mapping[str, Floats], outputs: Sequence[Any], rewrite: bool = True
) -> Compiled:
    """Raises `Unrecordable` unless the tape gives the log density that PyMC does.

    Args:
        start: A point of the value variables, near the posterior if possible.
        outputs: Variables of the model, to compute for each draw.
        rewrite: Whether to sum normal likelihoods from cross-products.
    """
    if model.discrete_value_vars or not model.value_vars:
        raise Unrecordable("its variables are not all continuous")
    shapes = {variable: np.shape(start[variable.name]) for variable in model.value_vars}
    point = np.concatenate([start[variable.name] for variable in shapes], axis=None)
    terms = model.logp(sum=False)
    try:
        compiled = _record(model, terms, outputs, Recorder(shapes), point, rewrite)
    except Unrecordable:
        raise
    except Exception as error:  # Whatever a rule did not foresee is left to another compiler.
        raise Unrecordable(f"recording it failed with {error!r}") from error
    _confirm(compiled, terms, shapes)
    return compiled


def _record(
    model: pm.Model,
    terms: list[Any],
    outputs: Sequence[Any],
    record: Recorder,
    start: Floats,
    rewrite: bool,
) -> Compiled:
    tape, variables = record.tape, model.free_RVs + model.observed_RVs + model.potentials
    normal = [each for each in model.observed_RVs if rewrite and _is_normal_rows(each)]
    parameters = [each.owner.op.dist_params(each.owner) for each in normal]
    # One call copies the graph once.
    valued = iter(model.replace_rvs_by_values([*chain(*parameters), *outputs]))
    given = {
        variable: [model.rvs_to_values[variable], *(next(valued) for _ in own)]
        for variable, own in zip(normal, parameters, strict=True)
    }
    total = lifted(tape, 0.0)
    for variable, term in zip(variables, terms, strict=True):
        summed = (
            _from_cross_products(start, *record(given[variable])) if variable in given else None
        )
        total += lifted(tape, record([term])[0]).sum() if summed is None else summed
    kept = [slots_of(tape, each) for each in record(list(valued))]
    return Compiled(tape.density(total.slots), tape.function(kept), start)


def _is_normal_rows(variable: Any) -> bool:
    op = variable.owner.op
    return variable.ndim == 2 and (type(op) is MvNormalRV or op.name == PARTLY_SEEN)


def _from_cross_products(
    start: Floats, y: Any, mean: Any, covariance: Any, seen: Any = True
) -> Traced | None:
    if not isinstance(mean, Traced) or isinstance(y, Traced):
        return None
    return summed_log_density(start, y, mean, covariance, np.broadcast_to(seen, y.shape) != 0)


def _confirm(compiled: Compiled, terms: list[Any], shapes: Mapping[Any, tuple[int, ...]]) -> None:
    """Compare the two at a random point near the start, where no term vanishes by symmetry."""
    theirs = interpreted(list(shapes), [term.sum() for term in terms])
    ours, rng = Evaluator(compiled.density), np.random.default_rng(0)
    tolerances = np.array([1e-8 if term.dtype == "float64" else 1e-5 for term in terms])
    for attempt in range(TRIES):
        point = compiled.start + rng.uniform(-1, 1, len(compiled.start)) / 4**attempt
        try:
            with np.errstate(all="ignore"):
                parts = np.array(theirs(*unravel(point, shapes.values())))
        except (ValueError, np.linalg.LinAlgError):
            continue
        if np.isfinite(parts).all():
            value = ours(point)[0]
            if abs(value - parts.sum()) <= 1e-6 + tolerances @ np.abs(parts):
                return
            raise Unrecordable(f"the tape gave {value:.10g} where PyMC gave {parts.sum():.10g}")
    raise Unrecordable("PyMC's log density is not finite near its starting point")

"""A PyMC model's own log density as a program, confirmed against PyMC's values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.random.basic import MvNormalRV

from mmanova_ppl.mcmc.distributions import NORMAL_ROWS
from mmanova_ppl.mcmc.tape import Unrecordable
from mmanova_ppl.mcmc.tape.confirmation import Reference
from mmanova_ppl.mcmc.tape.cross_products import summed_log_density
from mmanova_ppl.mcmc.tape.operations import checked, name_of
from mmanova_ppl.mcmc.tape.program import Program
from mmanova_ppl.mcmc.tape.recorder import Recorder
from mmanova_ppl.mcmc.tape.traced import Traced, as_traced, slots_of
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Compiled:
    """Programs whose point is each of the model's value variables in turn, like `start`."""

    density: Program
    outputs: Program
    start: Floats
    reference: Reference

    def confirm(self, points: Floats) -> None:
        """Raises `Unrecordable` unless the tape is PyMC's model where these draws lie."""
        with _declining("confirming"):
            self.reference.confirm_draws(self.density, self.outputs, points)


def compile_model(
    model: pm.Model, start: Mapping[str, Floats], outputs: Sequence[Any], rewrite: bool = True
) -> Compiled:
    """Raises `Unrecordable` unless the tape gives the log density and outputs that PyMC does.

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
    with _declining("recording"):
        compiled = _record(model, terms, outputs, shapes, point, rewrite)
    with _declining("confirming"):
        compiled.reference.confirm_near(compiled.density, compiled.outputs, point)
    return compiled


@contextmanager
def _declining(step: str) -> Iterator[None]:
    """Whatever was not foreseen is left to another compiler."""
    try:
        yield
    except Unrecordable:
        raise
    except Exception as error:
        raise Unrecordable(f"{step} it failed with {error!r}") from error


def _record(
    model: pm.Model,
    terms: list[Any],
    outputs: Sequence[Any],
    shapes: Mapping[Any, tuple[int, ...]],
    start: Floats,
    rewrite: bool,
) -> Compiled:
    record = Recorder(shapes)
    tape, variables = record.tape, model.free_RVs + model.observed_RVs + model.potentials
    normal = [each for each in model.observed_RVs if rewrite and _is_normal_rows(each)]
    parameters = [each.owner.op.dist_params(each.owner) for each in normal]
    # One call copies the graph once.
    valued = iter(model.replace_rvs_by_values([*chain(*parameters), *outputs]))
    # For each normal variable: y, then its mean, its covariance and any mask of what is seen.
    given = {
        variable: [model.rvs_to_values[variable], *(next(valued) for _ in own)]
        for variable, own in zip(normal, parameters, strict=True)
    }
    total = as_traced(tape, 0.0)
    for variable, term in zip(variables, terms, strict=True):
        summed = (
            _from_cross_products(start, *record(given[variable])) if variable in given else None
        )
        total += _sum(record, term) if summed is None else summed
    wanted = list(valued)
    kept = [slots_of(tape, each) for each in record(wanted)]
    reference = Reference(shapes, terms, wanted, [each.name for each in outputs])
    return Compiled(
        density=tape.density(total.slots),
        outputs=tape.function(kept),
        start=start,
        reference=reference,
    )


def _sum(record: Recorder, term: Any) -> Traced:
    """Checking the parameters after the sum takes one step, in place of one for each row."""
    if term.owner and name_of(term.owner.op) == "CheckParameterValue":
        value, *conditions = term.owner.inputs
        return checked(_sum(record, value), *record(conditions))
    return as_traced(record.tape, record([term])[0]).sum()


def _is_normal_rows(variable: Any) -> bool:
    op = variable.owner.op
    return variable.ndim == 2 and (type(op) is MvNormalRV or getattr(op, "name", "") in NORMAL_ROWS)


def _from_cross_products(
    start: Floats, y: Any, mean: Any, covariance: Any, seen: Any = True
) -> Traced | None:
    if not isinstance(mean, Traced) or isinstance(y, Traced):
        return None
    return summed_log_density(start, y, mean, covariance, np.broadcast_to(seen, y.shape) != 0)

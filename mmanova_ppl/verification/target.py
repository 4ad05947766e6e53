"""A PyMC model's log density at many points, in its unconstrained coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from mmanova_ppl.mcmc.tape.compiler import compile_model
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.tape.steps import Unrecordable
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.threads import in_parallel, thread_count
from mmanova_ppl.verification.graphs import OverDraws, without_checks

# A shorter tape spends its time in Python, which threads cannot share.
PRODUCTS_FOR_THREADS = 30_000


@dataclass(frozen=True, eq=False)
class Variable:
    """A free variable, and the `columns` of a point that hold its unconstrained value.

    Attributes:
        transform: The name of PyMC's transform, if it has one.
        is_joint: Whether its entries are drawn together, as a multinomial's are.
    """

    name: str
    value_name: str
    shape: tuple[int, ...]
    columns: Integers
    is_discrete: bool
    is_joint: bool
    transform: str | None

    def entry(self, column: int) -> str:
        """The entry in that column of a point, in words."""
        place = int(column - self.columns[0])
        if self.transform not in (None, "log", "logodds", "interval"):
            return f"`{self.name}` (coordinate {place} of its {self.transform} transform)"
        index = ", ".join(map(str, np.unravel_index(place, self.shape)))
        return f"`{self.name}[{index}]`" if self.shape else f"`{self.name}`"


class Target:
    """What draws are tested against. A point is each of the model's value variables in turn."""

    backend: str

    def __init__(self, model: pm.Model, start: Mapping[str, Floats]) -> None:
        self.model, self.variables, self.size = model, [], 0
        for value in model.value_vars:
            own, shape = model.values_to_rvs[value], np.shape(start[value.name])
            transform = model.rvs_to_transforms.get(own)
            variable = Variable(
                name=own.name,
                value_name=value.name,
                shape=shape,
                columns=self.size + np.arange(prod(shape)),
                is_discrete=not value.dtype.startswith("float"),
                is_joint=bool(getattr(own.owner.op, "ndim_supp", 0)),
                transform=None if transform is None else getattr(transform, "name", "own"),
            )
            self.variables.append(variable)
            self.size += prod(shape)

    def points(self, values: Mapping[str, Floats]) -> Floats:
        """(chain, draw, column), from each value variable's (chain, draw, ...)."""
        parts = [values[each.value_name] for each in self.variables]
        return np.concatenate([a.reshape(*a.shape[:2], -1) for a in parts], axis=2, dtype=float)

    def owner(self, column: int) -> Variable:
        return next(v for v in self.variables if len(v.columns) and column <= v.columns[-1])

    def log_density(self, points: Floats) -> Floats:
        return self.with_gradient(points)[0]

    def with_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """The log density and its gradient, which is NaN if the model has none."""
        raise NotImplementedError

    def terms(self, points: Floats) -> dict[str, Floats]:
        """PyMC's own log density of each variable and potential."""
        owners = self.model.free_RVs + self.model.observed_RVs + self.model.potentials
        found = OverDraws(self.model.value_vars, self._terms)(*self._values(points))
        return {owner.name: each for owner, each in zip(owners, found, strict=True)}

    @cached_property
    def _terms(self) -> list[Any]:
        with no_compiler(self.model):
            return without_checks([term.sum() for term in self.model.logp(sum=False)])

    def _values(self, points: Floats) -> list[Floats]:
        return [
            (np.rint if each.is_discrete else np.asarray)(points[:, each.columns]).reshape(
                len(points), *each.shape
            )
            for each in self.variables
        ]


class TapeTarget(Target):
    """Raises `Unrecordable` if the tape cannot hold the model."""

    backend = "tape"

    def __init__(self, model: pm.Model, start: Mapping[str, Floats]) -> None:
        super().__init__(model, start)
        with no_compiler(self.model):
            self.program = compile_model(model, start, []).density
        threads = thread_count() if self.program.n_products > PRODUCTS_FOR_THREADS else 1
        self._evaluators = [Evaluator(self.program) for _ in range(threads)]

    def with_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = np.empty(len(points)), np.empty(points.shape)

        def share(first: int) -> None:
            for index in range(first, len(points), len(self._evaluators)):
                values[index], gradients[index] = self._evaluators[first](points[index])

        in_parallel(share, range(len(self._evaluators)))
        return values, gradients


class PyTensorTarget(Target):
    backend = "pytensor"

    def __init__(self, model: pm.Model, start: Mapping[str, Floats]) -> None:
        super().__init__(model, start)
        total = sum(self._terms[1:], self._terms[0])
        self._value = OverDraws(model.value_vars, [total])
        self._continuous = [each for each in self.variables if not each.is_discrete]
        named = {value.name: value for value in model.value_vars}
        try:
            with no_compiler(self.model):
                inputs = [named[each.value_name] for each in self._continuous]
                slopes = pytensor.grad(total, inputs, disconnected_inputs="ignore")
            self._both: OverDraws | None = OverDraws(model.value_vars, [total, *slopes])
        except (NotImplementedError, TypeError):  # An operation has no gradient.
            self._both = None

    def log_density(self, points: Floats) -> Floats:
        return self._value(*self._values(points))[0].astype(float)

    def with_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        gradients = np.zeros(points.shape)
        if self._both is None:
            return self.log_density(points), gradients + np.nan
        values, *slopes = self._both(*self._values(points))
        for variable, slope in zip(self._continuous, slopes, strict=True):
            gradients[:, variable.columns] = slope.reshape(len(points), -1)
        return values.astype(float), gradients


def target_of(model: pm.Model, start: Mapping[str, Floats]) -> Target:
    """By the tape where it can be. `start` is one draw of the value variables, by their names."""
    try:
        return TapeTarget(model, start)
    except Unrecordable:
        return PyTensorTarget(model, start)

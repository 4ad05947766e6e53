"""A user's PyMC model: what its free variables look like, and draws of them checked against it."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace

from mmanova_ppl.draws import variables
from mmanova_ppl.mcmc.uncompiled import interpreted, no_compiler
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.verification.graphs import OverDraws

Arrays = dict[str, np.ndarray]


def check_model(model: Any, caller: str) -> None:
    if not isinstance(model, pm.Model):
        raise MmanovaError(
            f"`{caller}` takes a PyMC model first, and this is a {type(model).__name__}. "
            'For an `mm.Model`, give its `to_pymc("paper")`.'
        )
    if not model.free_RVs:
        raise MmanovaError("The model has no free variables. Give one that has a posterior.")


class FreeVariables:
    """They go by their own names, and PyMC's unconstrained values of them by the values' names."""

    def __init__(self, model: pm.Model) -> None:
        self.model, self.own = model, list(model.free_RVs)
        self.values = [model.rvs_to_values[each] for each in self.own]
        with no_compiler(model):
            self._from_values = model.replace_rvs_by_values(self.own)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = [each.type.shape for each in self.own]
        if any(None in shape for shape in shapes):
            with no_compiler(self.model):
                start = self.model.initial_point(0)
                evaluate = interpreted(self.values, [each.shape for each in self._from_values])
                shapes = [
                    tuple(s.tolist()) for s in evaluate(*(start[v.name] for v in self.values))
                ]
        return {each.name: shape for each, shape in zip(self.own, shapes, strict=True)}

    def read(self, given: Any, label: str) -> tuple[Arrays, list[str]]:
        """Each one's (chain, draw, ...), and the other names that were given."""
        found = variables.by_name(given, label)
        others = [name for name in found if name not in self.shapes]
        if absent := [name for name in self.shapes if name not in found]:
            unused = f" It has {listing(others)}, which the model does not draw." * bool(others)
            raise MmanovaError(
                f"`{label}` lacks {listing(absent)}.{unused} Give draws of every free variable, "
                f"untransformed: {listing(self.shapes, 12)}."
            )
        read = {each.name: self._read(each, found[each.name], label) for each in self.own}
        variables.check_lengths(read, label)
        return {name: each.to_numpy().astype(float) for name, each in read.items()}, others

    def _read(self, variable: Any, given: Any, label: str) -> Any:
        name, shape = variable.name, self.shapes[variable.name]
        subject, coords = f"In `{label}`, `{name}`", self.model.coords
        values = variables.as_draws(given, name, label, len(shape))
        axes = {
            dim or axis: None if coords.get(dim) is None else list(map(str, coords[dim]))
            for axis, dim in enumerate(self.model.named_vars_to_dims.get(name, ()))
        }
        values = variables.arranged(values, axes, subject)
        if values.shape[2:] != shape:
            raise MmanovaError(
                f"{subject} has the shape {np.shape(given)}, and the model's has {shape}. "
                f"Give an array of the shape ({', '.join(['draws', *map(str, shape)])})."
            )
        remedy = "Check the code that made them."
        variables.check_finite(values, subject, remedy)
        if not variable.dtype.startswith("float"):
            numbers = values.to_numpy() * 1.0
            faulty = variables.in_any_entry(numbers != np.rint(numbers))
            variables.refuse_draws(faulty, f"{subject} is discrete, but is not whole", remedy)
        return values

    @cached_property
    def _forward(self) -> list[OverDraws]:
        """One for each variable, so that a factorisation that fails names its own."""
        with no_compiler(self.model):
            inputs = {each: each.type() for each in self.own}
            outputs = [
                each if transform is None else transform.forward(each, *each.owner.inputs)
                for each, transform in ((v, self.model.rvs_to_transforms[v]) for v in self.own)
            ]
            outputs = clone_replace(outputs, inputs)
        return [OverDraws(list(inputs.values()), [each]) for each in outputs]

    @cached_property
    def _backward(self) -> OverDraws:
        return OverDraws(self.values, self._from_values)

    def unconstrained(self, draws: Arrays) -> Arrays:
        """Arrays here start with one axis of draws. What has no such value is not finite."""
        found, arrays = {}, [draws[each.name] for each in self.own]
        for own, value, forward in zip(self.own, self.values, self._forward, strict=True):
            if self.model.rvs_to_transforms[own] is None:
                found[value.name] = draws[own.name]
                continue
            try:
                (found[value.name],) = forward(*arrays)
            except ValueError as error:
                raise MmanovaError(
                    f"`{own.name}` is outside its support in every draw ({error}). Give the "
                    "draws untransformed, and check the code that made them."
                ) from error
        return found

    def constrained(self, values: Arrays) -> Arrays:
        found = self._backward(*(values[each.name] for each in self.values))
        return {own.name: each for own, each in zip(self.own, found, strict=True)}

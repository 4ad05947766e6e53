"""Tell whether a PyMC model still has the density that it was built with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm


def _parts(model: pm.Model) -> dict[str, tuple[Any, ...]]:
    return {
        each.name: (each, model.rvs_to_values.get(each), model.rvs_to_transforms.get(each))
        for each in model.basic_RVs + model.potentials
    }


def _data(model: pm.Model) -> dict[str, np.ndarray]:
    return {each.name: each.get_value() for each in model.data_vars}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a model's density is made of: its variables, its potentials and its data."""

    parts: dict[str, tuple[Any, ...]]
    data: dict[str, np.ndarray]

    @classmethod
    def of(cls, model: pm.Model) -> "Snapshot":
        return cls(_parts(model), _data(model))

    def changes(self, model: pm.Model) -> list[str]:
        """A clause for each difference."""
        parts = _parts(model)
        found = [f"`{name}` was added" for name in parts if name not in self.parts]
        for name, before in self.parts.items():
            if any(a is not b for a, b in zip(before, parts.get(name, (None,)), strict=False)):
                found.append(f"`{name}` was replaced")
        for name, values in self.data.items():
            if not np.array_equal(values, model[name].get_value(borrow=True), equal_nan=True):
                found.append(f"`{name}` has new values")
        return found

"""The catalogue. Each file here defines one `MODEL`; those that start with `_` are its tools."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import mmanova_ppl as mm

DATA_SEED = 1


@dataclass(frozen=True)
class Entry:
    """A named model. The first line of its file's docstring describes it.

    Attributes:
        data: Called with `rng=`, to simulate or read the table.
        options: Keywords of `mm.Model`, such as the priors.
        by_hand: The model written out again in PyMC, as a function of the table.
        reference: The model written out again in NumPy, as a `_marginal.Posterior` of the table.
        metropolis: That reference is also sampled, and compared with NUTS.
        without_tape: It also gets a verdict in which PyTensor compiles the twin.
    """

    formula: str | list[str]
    data: Callable[..., pd.DataFrame]
    options: Mapping[str, Any] = field(default_factory=dict)
    by_hand: Callable[[pd.DataFrame], Any] | None = None
    reference: Callable[[pd.DataFrame], Any] | None = None
    without_tape: bool = False
    metropolis: bool = False

    def table(self) -> pd.DataFrame:
        return self.data(rng=np.random.default_rng(DATA_SEED))

    def model(self) -> mm.Model:
        return mm.Model(self.formula, self.table(), **self.options)


def catalogue() -> dict[str, Entry]:
    names = [each.name for each in pkgutil.iter_modules(__path__) if each.name[0] != "_"]
    return {name: importlib.import_module(f"{__name__}.{name}").MODEL for name in sorted(names)}

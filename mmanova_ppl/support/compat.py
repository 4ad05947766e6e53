"""What differs between the supported versions of PyMC, ArviZ and nutpie."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
import xarray as xr

# `nutpie_model` fills a private record, which a patch release has changed before. Any other release
# is used only through its public functions.
TESTED_NUTPIE = ("0.16.8", "0.16.11")
Step = TypeVar("Step", bound=type)


def load_arviz() -> Any:
    """Import ArviZ. Call this before importing PyMC or nutpie, which import it too.

    ArviZ 0.23 dates a file on each day's first import, through one temporary file. When workers
    start together, one can move that file from under another.
    """
    for _ in range(3):
        with suppress(FileNotFoundError):
            return import_module("arviz")
    return import_module("arviz")


def to_arviz(tree: xr.DataTree) -> Any:
    """The object that the installed ArviZ takes: an InferenceData before 1.0, then the tree."""
    if not version("arviz").startswith("0."):
        return tree
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return load_arviz().InferenceData(attrs=dict(tree.attrs), **groups)


def begins_each_chain(step: Step) -> Step:
    """Have PyMC call a step class's `begin_chain(rng)`. Releases name that hook differently."""
    for hook in ("set_rng", "setup_chain"):
        setattr(step, hook, lambda self, rng, *lengths, **named: self.begin_chain(rng))
    return step


def nutpie_model(
    size: int, evaluate: Any, keep: Any, table: np.ndarray, start: Callable[[int], np.ndarray]
) -> Any:
    """A nutpie model of two numba C functions, which each get `table`. Its variable is `point`.

    nutpie makes this record only from a PyMC model, and its other fields vary by release. Its
    public route for a custom density takes Python's lock for every gradient.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    unused = dict.fromkeys(field.name for field in fields(CompiledPyMCModel))
    given = {
        "compiled_logp_func": evaluate,
        "compiled_expand_func": keep,
        "initial_point_func": start,
        "user_data": table,
        "n_expanded": size,
        "shape_info": (["point"], [slice(size)], [(size,)]),
        "_n_dim": size,
    }
    return CompiledPyMCModel(**unused | given)

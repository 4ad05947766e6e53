"""What differs between the supported versions of PyMC and ArviZ."""

import atexit
import os
import shutil
import sys
import tempfile
from importlib import import_module
from importlib.metadata import version
from typing import Any, TypeVar

import xarray as xr

from mmanova_ppl.support.isolation import environment, one_at_a_time, silenced

_TALKING_AT_IMPORT = ("pytensor.configdefaults", "matplotlib", "matplotlib.font_manager")
Step = TypeVar("Step", bound=type)


def _load(package: str) -> Any:
    """Import it in silence, with a temporary folder for its cache if the user's home has none.

    ArviZ 0.23 dates a file on each day's first import, through one temporary file. When workers
    start together, one can move that file from under another, so a failure is tried again.
    """
    if package in sys.modules:
        return import_module(package)
    with one_at_a_time(), silenced(*_TALKING_AT_IMPORT):
        for _ in range(3):
            try:
                return import_module(package)
            except (OSError, ValueError, RuntimeError):
                for name in [each for each in sys.modules if each.startswith(f"{package}.")]:
                    del sys.modules[name]
        folder = tempfile.mkdtemp(prefix="mmanova-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        flags = f"base_compiledir={folder},{os.environ.get('PYTENSOR_FLAGS', '')}"
        with environment({"HOME": folder, "XDG_CACHE_HOME": folder, "PYTENSOR_FLAGS": flags}):
            return import_module(package)


def load_arviz() -> Any:
    """Import ArviZ. Call this before importing nutpie, which imports it too."""
    return _load("arviz")


def load_pymc() -> Any:
    """Import PyMC. Call this before importing any module that imports it."""
    _load("pytensor")
    if version("pymc").startswith("5."):
        load_arviz()
    return _load("pymc")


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

"""`mm.sample`: the twin's quick start, for a PyMC model that a user extended or wrote."""

import warnings
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as conversion

from mmanova_ppl.draws.convergence import LEAST_ESS
from mmanova_ppl.mcmc.nuts import run_nuts
from mmanova_ppl.mcmc.settings import CHAINS, Settings
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.support import compat
from mmanova_ppl.support.diagnostics import rhat
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import one_blas_thread

# Among many entries, chance alone would often pass a fit's limit of 1.01.
PLAINLY_APART = 1.1


def sample_model(
    model: Any,
    draws: int,
    settings: Settings,
    rng: np.random.Generator,
    backend: str,
    progress: bool,
) -> Any:
    if not isinstance(model, pm.Model):
        raise MmanovaError(
            f"`sample` takes a PyMC model, and this is a {type(model).__name__}. "
            "For an `mm.Model`, call its `fit`, or give its `to_pymc()`."
        )
    if not model.free_RVs:
        raise MmanovaError("The model has no free variables. Give one that has some to sample.")
    variables, length = model.free_RVs + model.deterministics, -(-draws // CHAINS)
    try:
        with one_blas_thread():
            chains = run_nuts(model, variables, length, settings, rng, backend, progress)
    except RuntimeError as error:
        raise MmanovaError(
            f"NUTS could not sample this model ({str(error).splitlines()[0]}). "
            "Check it with its `debug()`."
        ) from error

    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc" if chains.backend == "pymc" else "nutpie",
        "backend": chains.backend,
        "tuning_steps": settings.tune,
    }
    if chains.reason:
        attrs["note"] = f"The {chains.backend} back end ran, not the tape: {chains.reason}."
        warnings.warn(str(attrs["note"]), stacklevel=3)
    if divergences := int(np.sum(chains.statistics.get("diverging", 0))):
        warnings.warn(
            f"{divergences:,} of {CHAINS * length:,} iterations diverged. "
            "Raise `target_accept`, or write the model in other coordinates.",
            stacklevel=3,
        )
    if CHAINS * length >= LEAST_ESS:
        _warn_if_apart({each.name: chains.values[each.name] for each in model.free_RVs})
    drawn = {"posterior": chains.values, "sample_stats": chains.statistics}
    with no_compiler():
        fixed = {
            "observed_data": conversion.find_observations(model),
            "constant_data": conversion.find_constants(model),
        }
    groups = {name: _labelled(model, each, ("chain", "draw")) for name, each in drawn.items()}
    groups |= {name: _labelled(model, each, ()) for name, each in fixed.items() if each}
    tree = xr.DataTree.from_dict({name: each.assign_attrs(attrs) for name, each in groups.items()})
    return compat.to_arviz(tree)


def _warn_if_apart(values: dict[str, Any]) -> None:
    """A chain can stick far from the posterior without one divergence."""
    for name, draws in values.items():
        if not draws.size:
            continue
        # A constant entry has no R-hat.
        if (worst := np.fmax.reduce(rhat(draws), axis=None)) > PLAINLY_APART:
            warnings.warn(
                f"The chains disagree on `{name}` (R-hat {worst:.2f}), so these draws are not the "
                "posterior. Raise `tune`, or give the variables an `initval` near the data.",
                stacklevel=4,
            )
            return


def _labelled(model: pm.Model, arrays: dict[str, Any], leading: tuple[str, ...]) -> xr.Dataset:
    """With the model's dims and coords, and ArviZ's defaults where it has none."""
    variables = {}
    for name, values in arrays.items():
        values = np.asarray(values)
        own = model.named_vars_to_dims.get(name) or (None,) * (values.ndim - len(leading))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(own)]
        variables[name] = ((*leading, *dims), values)
    dataset = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords({dim: list(each) for dim, each in labels.items()})

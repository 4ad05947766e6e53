"""What made a side's draws, and how to find the draws in the result of `pm.sample`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mmanova_ppl.draws import Draws
from mmanova_ppl.support.errors import MmanovaError, listing

NUTS = {
    "tape": "nutpie's NUTS on the tape",
    "numba": "nutpie's NUTS on PyTensor's numba code",
    "jax": "nutpie's NUTS on JAX",
    "pymc": "PyMC's own sampler",
}
RUNS = {
    ("analytic", "exact"): "the closed form, by exact draws",
    ("analytic", "gibbs"): "the closed form, by Gibbs sampling on its strata",
    ("gibbs", "gibbs"): "the Gibbs sweep, without PyMC",
    ("pymc", "gibbs"): "the Gibbs sweep, as a step of `pm.sample`",
}
VARIABLES = {"super": "covariance", "finite": "finite_covariance"}


def what_ran(draws: Draws) -> str:
    if draws.engine == "pymc" and draws.diagnostics.backend in NUTS:
        return f"the PyMC model, by {NUTS[draws.diagnostics.backend]}"
    if draws.engine == "analytic" and draws.hyperparameters and draws.sampler == "exact":
        return "the closed form, given a chain on its hyperparameters"
    engine = "the closed form" if draws.engine == "analytic" else f"the `{draws.engine}` engine"
    return RUNS.get((draws.engine, draws.sampler), f"{engine}, by its `{draws.sampler}` sampler")


@dataclass(frozen=True, eq=False)
class Trace:
    """What `agreement` takes from the result of `pm.sample`. `arrays` are by population."""

    arrays: dict[str, xr.DataArray]
    divergences: int
    ran: str


def is_trace(given: Any) -> bool:
    """ArviZ's InferenceData, or the DataTree that took its place."""
    return hasattr(given, "groups") and hasattr(given, "posterior")


def read_trace(trace: Any, label: str) -> Trace:
    posterior = trace.posterior
    if VARIABLES["super"] not in posterior:
        raise MmanovaError(
            f"`{label}` has no variable `covariance`, only {listing(map(str, posterior.data_vars))}"
            '. Add it to the model: `pm.Deterministic("covariance", matrices, dims=("batch", '
            '"response", "response_bis"))`.'
        )
    arrays = {
        population: posterior[name].rename(
            {dim: "batch" for dim in posterior[name].dims if dim == "finite_batch"}
        )
        for population, name in VARIABLES.items()
        if name in posterior
    }
    statistics = getattr(trace, "sample_stats", {})
    divergences = int(np.nansum(statistics["diverging"])) if "diverging" in statistics else 0
    sampler = NUTS.get(posterior.attrs.get("backend"), posterior.attrs.get("inference_library"))
    return Trace(arrays, divergences, f"a PyMC model, by {sampler}" if sampler else "a given trace")

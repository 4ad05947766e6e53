"""What made a side's draws, and the names that a fit's go by."""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr

from mmanova_ppl.draws import Draws
from mmanova_ppl.results.criteria import CRITERIA
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.results.labels import label
from mmanova_ppl.support.names import joined

NUTS = {
    "tape": "nutpie's NUTS on the tape",
    "numba": "nutpie's NUTS on PyTensor's numba code",
    "jax": "nutpie's NUTS on JAX",
    "pymc": "PyMC's own sampler",
}
RUNS = {
    ("analytic", "exact"): "the closed form, by exact draws",
    ("analytic", "gibbs"): "the closed form, by Gibbs sampling on its strata",
    ("marginal", "metropolis"): "the marginal engine, without PyMC",
    ("pymc", "metropolis"): "the marginal engine",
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


def trace_facts(trace: Any) -> tuple[str, int]:
    """What made the result of `pm.sample`, in words, and its divergences."""
    statistics, attrs = getattr(trace, "sample_stats", {}), trace.posterior.attrs
    divergences = int(np.nansum(statistics["diverging"])) if "diverging" in statistics else 0
    sampler = NUTS.get(attrs.get("backend"), attrs.get("inference_library"))
    if sampler in (None, "mmanova_ppl"):
        return "a given trace", divergences
    return f"a PyMC model, by {sampler}", divergences


def fit_variables(fit: Fit, others: Collection[str]) -> tuple[dict[str, xr.DataArray], list[str]]:
    """A fit's draws by name, and the names that are not mere functions of the rest.

    Args:
        others: The other side's names. If they are the twin's, the levels are as it has them.
    """
    posterior, design = fit.tree["posterior"].data_vars, fit.design
    renamed = {f"{population}_covariance": name for population, name in VARIABLES.items()}
    found = {renamed.get(str(name), str(name)): array for name, array in posterior.items()}
    terms = {array.attrs["term"]: name for name, array in found.items() if "term" in array.attrs}
    for term in (t for t in design.terms if t.name in terms and f"{t.name}_levels" in others):
        values, axes = fit.draws.levels[term.name], {"level": joined(design.level_labels(term))}
        values, axes = (values, axes) if term.factors else (values[:, :, 0], {})
        del found[terms[term.name]]
        found[f"{term.name}_levels"] = label(values, term.name, **axes, response=design.responses)
    criteria = {f"{population}_{name}" for population in VARIABLES for name in CRITERIA}
    return found, [name for name in found if name not in criteria]

"""From a trace of the twin, extended or not, to the record that every engine returns."""

from dataclasses import replace
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Diagnostics, Draws, variables
from mmanova_ppl.draws.convergence import judge
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.mcmc.gathering import gathered
from mmanova_ppl.mcmc.model import Twin, build_twin
from mmanova_ppl.mcmc.values import values_of
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.verification.twin import target_near
from mmanova_ppl.verification.verdict import verify_values

FALSE_ALARM = 1e-4
SHORTEST_CHAIN = 4
# The ends of the names of PyMC's transformed values, and of the twin's in the coordinates of NUTS.
_HIDDEN = ("__", "_z")


def _read(twin: Twin, given: dict[str, Any]) -> dict[str, Floats]:
    model, found = twin.model, {}
    if absent := [each.name for each in twin.parameters if each.name not in given]:
        raise MmanovaError(
            f"The trace lacks {listing(absent)}. Sample this model's `to_pymc()`, and keep all its "
            "variables, deterministics too. What `pm.do` or `pm.observe` fixed has no draws."
        )
    for name in (each.name for each in twin.parameters):
        dims, subject = model.named_vars_to_dims.get(name, ()), f"In the trace, `{name}`"
        shape = tuple(len(model.coords[dim]) for dim in dims) or model[name].type.shape
        labels = {dim: list(map(str, model.coords[dim])) for dim in dims}
        values = variables.as_draws(given[name], name, "trace", len(shape))
        values = variables.arranged(values, labels, subject)
        if values.shape[2:] != shape:
            raise MmanovaError(
                f"{subject} has the shape {values.shape[2:]}, where this model's has {shape}. "
                "Use the `Model` that the twin came from."
            )
        variables.check_finite(values, subject, "Sample it again.")
        found[name] = values
    variables.check_lengths(found, "trace")
    return {name: each.to_numpy().astype(float) for name, each in found.items()}


def _group(trace: Any, name: str) -> dict[str, np.ndarray]:
    group = getattr(trace, name, None) if variables.is_trace(trace) else None
    return {} if group is None else {str(k): v.to_numpy() for k, v in group.data_vars.items()}


def _signs_of_change(twin: Twin, trace: Any, names: list[str], pymc_model: Any) -> list[str]:
    """A clause for each reason to think that the density is not the twin's."""
    observed, y = _group(trace, "observed_data"), twin.design.rows.response_matrix()
    if "y" in observed and not (
        observed["y"].shape == y.shape and np.allclose(observed["y"], y, 1e-6, 0, equal_nan=True)
    ):
        raise MmanovaError(
            "The trace's `y` is not this model's table. Use the `Model` that the twin came from."
        )
    if pymc_model is not None:
        own = getattr(pymc_model, "mmanova_twin", None)
        return ["it is a copy of the twin"] if own is None else own.as_built.changes(pymc_model)
    signs = [f"it observes `{name}`" for name in observed if name != "y"]
    if others := [n for n in names if n not in twin.model.named_vars and not n.endswith(_HIDDEN)]:
        signs.append(
            f"it has {listing(others)}; if those are deterministics, give `from_trace` the model "
            "as `pymc_model=`"
        )
    return signs


def _doubt(verdict: Verification, pymc_model: Any) -> list[str]:
    if verdict.verdict == "disagree":
        return ["its draws do not follow the twin's density"]
    if verdict or pymc_model is not None:
        return []
    return ["its draws are too few to tell; give `from_trace` the model as `pymc_model=`"]


def draws_from(design: Design, priors: Priors, trace: Any, pymc_model: Any) -> Draws:
    twin, given = build_twin(design, priors, None), variables.by_name(trace, "trace")
    values, rng = _read(twin, given), np.random.default_rng(0)
    shape = values[twin.parameters[0].name].shape[:2]
    if shape[1] < SHORTEST_CHAIN:
        raise MmanovaError(f"The trace has {shape[1]} draws in a chain. Take more.")
    statistics = {k: v for k, v in _group(trace, "sample_stats").items() if v.shape == shape}
    is_nuts = not statistics.keys().isdisjoint(["tree_depth", "depth"])
    sampler = "gibbs" if "sweeps" in statistics else "nuts" if is_nuts else "the trace's"
    draws = replace(gathered(twin, values, statistics, rng), sampler=sampler)
    verdict = None
    if not (signs := _signs_of_change(twin, trace, list(given), pymc_model)):
        free = values_of(twin, draws)
        verdict = verify_values(target_near(twin, free), free, false_alarm=FALSE_ALARM, rng=rng)
        signs = _doubt(verdict, pymc_model)
    run = judge(draws)
    report = Diagnostics(run, verification=verdict or None, other_density=next(iter(signs), None))
    return replace(draws, converged=run.passed, diagnostics=report)

"""From a user's draws to a verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from mmanova_ppl.checks.pymc_models import FreeVariables, check_model
from mmanova_ppl.checks.verify import supports
from mmanova_ppl.checks.verify.formula import check_formula
from mmanova_ppl.draws.variables import Function
from mmanova_ppl.draws.verification import Verification
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.verification.target import target_of
from mmanova_ppl.verification.verdict import MOST_UNUSABLE, verify_values


def judge(
    model: Any, given: Any, formula: Function | None, false_alarm: float, rng: np.random.Generator
) -> Verification:
    if isinstance(model, Fit) or isinstance(given, Fit):
        raise MmanovaError("A fit knows its own PyMC model. Call its `verify()`.")
    check_model(model, "verify")
    free = FreeVariables(model)
    draws, others = free.read(given, "draws")
    chains, length = next(iter(draws.values())).shape[:2]
    pooled = {name: each.reshape(chains * length, *each.shape[2:]) for name, each in draws.items()}
    with np.errstate(all="ignore"):
        values, edges = supports.unconstrained(free, pooled, chains)
        on_edge = np.any(list(edges.values()), axis=0)
        if on_edge.all():
            return _on_edges(edges, false_alarm, "pytensor")
        inside = {name: each[~on_edge] for name, each in values.items()}
        start = {v.name: inside[v.name][-1].astype(v.dtype) for v in free.values}
        target = target_of(model, start)
        if on_edge.mean() > MOST_UNUSABLE:
            found = _on_edges(edges, false_alarm, target.backend)
        else:
            shaped = {name: a.reshape(chains, length, *a.shape[1:]) for name, a in values.items()}
            found = verify_values(target, shaped, false_alarm=false_alarm, rng=rng)
        # The draws that aimed the tests were never evaluated, and a count has no transform.
        if not found or found.notes or any(each.is_discrete for each in target.variables):
            supports.check_densities(target, values, chains)
        exact = None if formula is None else check_formula(free, formula, inside, rng)
    notes = [f"Left out, as they are not free variables: {listing(others)}."] * bool(others)
    verdict = "disagree" if exact is not None and exact.finding else found.verdict
    return replace(found, verdict=verdict, formula=exact, notes=(*found.notes, *notes))


def _on_edges(edges: dict[str, Any], false_alarm: float, backend: str) -> Verification:
    names = [name for name, each in edges.items() if each.any()]
    count = int(np.any(list(edges.values()), axis=0).sum())
    reason = (
        f"{count:,} draws of {listing(names)} lie exactly on the edge of the support, where there "
        "is no density to test. If the sampler clips them, that is a mistake. If they were "
        "rounded there, write the model in their logarithms."
    )
    return Verification("inconclusive", false_alarm, 0, 0, backend, reasons=(reason,))

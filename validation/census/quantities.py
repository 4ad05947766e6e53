"""A fit's draws and R's estimates under the same names, with every covariate at zero.

The names are `sd g`, `sd g (y1)`, `cor g, g:x`, `cor g (y1), g (y2)` and `coef x`. Of several
responses, a coefficient has MCMCglmm's name, as in `coef traity1:x`.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

import mmanova_ppl as mm
from mmanova_ppl.design.records import Block
from mmanova_ppl.design.terms.r_columns import monomial_of, monomials_of
from mmanova_ppl.support.arrays import Floats
from validation.census.calls import Call


@dataclass(frozen=True)
class Estimate:
    """One of R's numbers.

    Attributes:
        kind: "sd", "cor" or "coef".
        error: A coefficient's standard error.
        interval: MCMCglmm's 95% interval of a deviation or a correlation.
    """

    name: str
    kind: str
    value: float
    error: float | None = None
    interval: tuple[float, float] | None = None


def _side(batch: str, response: str | None) -> str:
    return batch if response is None else f"{batch} ({response})"


def _renamed(name: str, renamed: Mapping[str, str]) -> str:
    name = name.replace("intrcpt", "(Intercept)")
    return renamed.get(name) or ":".join(renamed.get(part, part) for part in name.split(":"))


def estimates(answers: Mapping[str, Any], call: Call) -> list[Estimate]:
    """All that an entry's `estimates` has of deviations, correlations and coefficients."""
    found = []
    for each in answers.get("components", ()):
        pairs = zip(np.atleast_1d(each["batch"]), np.atleast_1d(each["response"]), strict=True)
        sides = ", ".join(_side(_renamed(str(b), call.renamed), response) for b, response in pairs)
        interval = tuple(each["interval"]) if "interval" in each else None
        found.append(
            Estimate(f"{each['kind']} {sides}", each["kind"], each["value"], interval=interval)
        )
    # nlme keeps the errors' correlation apart. metafor's `rho` is also among the components.
    if "Rho" in answers.get("correlation", ()):
        found.append(Estimate("Rho", "cor", answers["correlation"]["Rho"]))
    for each in answers["fixed"]:
        name = f"coef {_renamed(each['name'], call.renamed)}"
        found.append(Estimate(name, "coef", each["estimate"], error=each["se"]))
    return found


def _at_zero(fit: mm.Fit, block: Block, covariance: Floats) -> Floats:
    """A block's covariance for R's columns, which are not centred, and whose `poly` is shorter."""
    ours = [monomials_of(fit.design, term) for term in block.terms]
    theirs = [monomial_of(fit.design, term) for term in block.terms]
    weights = [[each.get(column, 0.0) for each in ours] for column in theirs]
    change = np.kron(weights, np.eye(len(fit.design.responses)))
    return change @ covariance @ change.T


def _covariances(fit: mm.Fit) -> Iterator[tuple[list[str], Floats]]:
    """The names of each covariance's batches as R spells them, and its draws."""
    own = fit.draws.superpopulation
    matrices = dict(zip(own.names, np.moveaxis(own.matrices(), 2, 0), strict=True))
    matrices |= fit.draws.joint
    for block in fit.design.blocks:
        names = [re.sub(r"\[(\d+)\]$", r"\1", t.name).replace("**", "^") for t in block.terms]
        yield names, _at_zero(fit, block, matrices[block.name])
    if "residual" in matrices:
        yield ["residual"], matrices["residual"]


def draws_by_name(fit: mm.Fit, call: Call) -> dict[str, Floats]:
    """Each of our deviations, correlations and coefficients, as (chain, draw)."""
    several = len(fit.design.responses) > 1
    responses = fit.design.responses if several else (None,)
    found = {}
    for batches, covariance in _covariances(fit):
        sides = [_side(batch, response) for batch in batches for response in responses]
        deviations = np.sqrt(np.einsum("...ii->i...", covariance))
        found |= {f"sd {side}": each for side, each in zip(sides, deviations, strict=True)}
        for i, j in combinations(range(len(sides)), 2):
            correlation = covariance[..., i, j] / deviations[i] / deviations[j]
            found[f"cor {sides[i]}, {sides[j]}"] = correlation
    coefficients = fit.coefficients()
    for name in coefficients["coefficient"].values.tolist():
        for place, response in enumerate(responses):
            label = f"trait{response}:{name}".removesuffix(":(Intercept)") if several else name
            found[f"coef {label}"] = coefficients.sel(coefficient=name).values[..., place]
    return found | dict(call.derived(found) if call.derived else {})

"""Refuse draws that their variable cannot take, and find those on the edge of what it can."""

import numpy as np

from mmanova_ppl.checks.pymc_models import Arrays, FreeVariables
from mmanova_ppl.draws.variables import refuse_draws
from mmanova_ppl.support.arrays import Booleans
from mmanova_ppl.verification.target import Target

# Draws that were stored in single precision, or as text, still count as inside.
ROUNDING = 1e-4
NUDGE = 1e-6
DEMANDS = {
    "log": "positive",
    "logodds": "between 0 and 1",
    "interval": "within its bounds",
    "simplex": "positive and sum to one",
    "ordered": "increasing",
    "zerosum": "of zero sum",
}


def _strays(free: FreeVariables, draws: Arrays, values: Arrays) -> dict[str, Booleans]:
    """The draws that PyMC's transform cannot take there and back."""
    usable = {
        name: np.isfinite(each).reshape(len(each), -1).all(axis=1) for name, each in values.items()
    }
    back = free.constrained(
        {name: np.where(np.isfinite(each), each, 0) for name, each in values.items()}
    )
    strays = {}
    for own, value in zip(free.own, free.values, strict=True):
        given, returned = (
            each[own.name].reshape(len(back[own.name]), -1) for each in (draws, back)
        )
        size = np.abs(given).max(axis=1, keepdims=True, initial=0)
        strays[own.name] = ~usable[value.name] | (np.abs(returned - given) > ROUNDING * size).any(1)
    return strays


def unconstrained(
    free: FreeVariables, draws: Arrays, chains: int
) -> tuple[Arrays, dict[str, Booleans]]:
    """PyMC's values of the pooled draws, and by variable the draws that lie on an edge."""
    values = free.unconstrained(draws)
    edges = _strays(free, draws, values)
    if any(each.any() for each in edges.values()):
        # Supports are convex, so a nudge towards the mean brings an edge inside, and nothing else.
        nudged = {
            name: each + NUDGE * (each.mean(axis=0) - each) * edges[name].any()
            for name, each in draws.items()
        }
        for own, outside in zip(
            free.own, _strays(free, nudged, free.unconstrained(nudged)).values(), strict=True
        ):
            transform = getattr(free.model.rvs_to_transforms[own], "name", None)
            demand = DEMANDS.get(str(transform), f"what its `{transform}` transform can give")
            _refuse(own.name, outside & edges[own.name], chains, f"It must be {demand}. ")
    return values, edges


def check_densities(target: Target, values: Arrays, chains: int) -> None:
    """A variable with no transform shows its support only by its own density."""
    bare = [each.name for each in target.variables if each.transform is None]
    points = target.points({name: each[None] for name, each in values.items()})[0]
    unusable = ~np.isfinite(target.log_density(points)) & np.isfinite(points).all(axis=1)
    if bare and unusable.any():
        terms = target.terms(points[unusable])
        for name in bare:
            outside = unusable.copy()
            outside[unusable] = np.isneginf(terms[name])
            _refuse(name, outside, chains, "Its own distribution gives it no probability. ")


def _refuse(name: str, outside: Booleans, chains: int, why: str) -> None:
    refuse_draws(
        outside.reshape(chains, -1),
        f"`{name}` is outside its support",
        f"{why}Give the draws untransformed, and check the code that made them.",
    )

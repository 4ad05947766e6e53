"""From any engine's draws to the free values of the twin in the paper's coordinates."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.draws import Draws
from mmanova_ppl.mcmc.coordinates.covariances import CovarianceTransform
from mmanova_ppl.mcmc.distributions import stacked
from mmanova_ppl.mcmc.model import Twin
from mmanova_ppl.mcmc.tensors import is_worth_filling
from mmanova_ppl.support.arrays import Floats

Named = Mapping[str, Floats]


def free_values(
    twin: Twin, covariances: Named, levels: Named, hyperparameters: Named
) -> dict[str, Floats]:
    """By the names of PyMC's value variables. Every array starts with one axis of draws."""
    values = {}
    if twin.covariance is not None:
        values[twin.covariance] = _unconstrained(twin.transform, stacked(twin.design, covariances))
    values |= {own: hyperparameters[name] for name, own in twin.hyperparameters.items()}
    for each in twin.coefficients:
        found = np.concatenate([levels[term.name].swapaxes(0, 1) for term in each.terms], -1)
        if each.rows is not None:
            rows = each.rows.toarray() if is_worth_filling(each.rows) else each.rows
            found = (rows @ found.reshape(len(found), -1)).reshape(-1, *found.shape[1:])
        found = found if each.columns is None else found @ each.columns
        values[each.variable] = found[0] if each.variable.ndim == 1 else found.swapaxes(0, 1)
    return {twin.model.rvs_to_values[own].name: found for own, found in values.items()}


def values_of(twin: Twin, draws: Draws) -> dict[str, Floats]:
    """`free_values` as (chain, draw, ...), from draws that have every term's levels."""
    covariances = {name: draws.covariance(name) for name in twin.design.covariance_sizes}
    pooled = [
        {name: each.reshape(-1, *each.shape[2:]) for name, each in named.items()}
        for named in (covariances, draws.levels, draws.free_hyperparameters)
    ]
    found = free_values(twin, *pooled)
    return {name: each.reshape(*draws.shape, *each.shape[1:]) for name, each in found.items()}


def _unconstrained(transform: CovarianceTransform, stacks: Floats) -> Floats:
    """NaN for a draw in which rounding has left a matrix singular."""
    try:
        return transform.coordinates(stacks, np)
    except np.linalg.LinAlgError:
        if len(stacks) == 1:
            return np.full((1, transform.n_coordinates), np.nan)
    return np.concatenate([_unconstrained(transform, half) for half in np.array_split(stacks, 2)])

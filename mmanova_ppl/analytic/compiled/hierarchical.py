"""Chains on a prior's hyperparameters θ. Given θ, its stratum is inverse-Wishart as any other.

The steps of `priors.hyperparameters` are compiled into these kernels, and numba's cache does not
see a change to them. So change this file whenever they change.
"""

from typing import NamedTuple

import numpy as np

from mmanova_ppl.analytic.compiled.sweep import Problem, corner, root_of_sum, store, sweep
from mmanova_ppl.priors.hyperparameters import scale_root, update_given, update_marginal
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.compiling import kernel
from mmanova_ppl.support.small_algebra import orthogonalise, place


class Mixtures(NamedTuple):
    """The strata whose priors have hyperparameters. Matrices are padded as in `Problem`.

    Attributes:
        shapes: Each one's place among the strata, the length of θ, and the shape of `constants`.
        estimates, dfs: The root of B_b, and ν_b.
    """

    shapes: Integers
    constants: Floats
    estimates: Floats
    dfs: Floats
    scales: Floats


@kernel
def _update_scale(
    theta: Floats, constants: Floats, estimates: Floats, scales: Floats, out: Floats
) -> float:
    """Fill `out` with the lower root of r (Ψ + B), and return κ."""
    order = len(estimates)
    prior, points = np.zeros((order, order)), np.zeros((order, 2 * order))
    df = scale_root(theta, constants, prior)
    place(prior, points, np.int64(0))
    place(estimates, points, order)
    root = orthogonalise(points)
    for i in range(order):
        for j in range(order):
            out[i, j] = scales[i] * root[i, j]
    return df


@kernel
def walk(
    rng: np.random.Generator,
    theta: Floats,
    constants: Floats,
    estimates: Floats,
    df: float,
    scales: Floats,
    thin: int,
    out: tuple[Floats, Floats, Floats],
) -> None:
    """Advance θ with M integrated out. Store each `thin`th, with its stratum's root and df."""
    thetas, roots, dfs = out
    for state in range(len(dfs)):
        for _ in range(thin):
            update_marginal(rng, theta, constants, estimates, df)
        dfs[state] = df + _update_scale(theta, constants, estimates, scales, roots[state])
        for i in range(len(theta)):
            thetas[state, i] = theta[i]


@kernel
def run(
    rng: np.random.Generator,
    state: tuple[Floats, Floats],
    problem: Problem,
    mixtures: Mixtures,
    thin: int,
    out: tuple[Floats, Floats],
) -> None:
    """`sweep.run`, with each θ drawn given its M before every sweep. It overwrites `problem`."""
    roots, thetas = state
    for draw in range(len(out[0]) * thin):
        for m in range(len(thetas)):
            s, length, height, width = mixtures.shapes[m]
            order, theta, scales = problem.orders[s], thetas[m, :length], mixtures.scales[m]
            constants = mixtures.constants[m, : height * width].reshape(height, width)
            total = root_of_sum(roots, problem.members[s], problem.orders, s, problem.loadings)
            for i in range(order):
                for j in range(order):
                    total[i, j] /= scales[i]
            update_given(rng, theta, constants, total)
            estimates = corner(mixtures.estimates[m], order)
            df = _update_scale(theta, constants, estimates, scales, problem.data[s])
            problem.counts[s] = mixtures.dfs[m] + df + order + 1
        sweep(rng, roots, problem)
        store(roots, out[0][draw // thin])
        place(thetas, out[1][draw // thin], np.int64(0))

"""One Gibbs sweep over the strata.

The prior factor |M|^(-(m+1)/2), for M of order m, is the likelihood of m + 1 observations at zero.
So a stratum is N = ν + κ + m + 1 observations of N(0, M) under a flat prior on every G. They
compress to 2m points: the scale's root, and m zeros whose noise is a Bartlett factor that stands
for the other N - m.
"""

from typing import NamedTuple

import numpy as np

from mmanova_ppl.analytic.compiled.interweaving import draw_latent, update_batch
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.compiling import kernel
from mmanova_ppl.support.small_algebra import (
    inverse_wishart,
    orthogonalise,
    place,
    product,
    solve_lower,
)


class Problem(NamedTuple):
    """The strata as arrays, the residual's last. Matrices are padded to the largest order.

    Attributes:
        data, counts: Each scale's root, and N.
        members: `members[s, k]` says that G_k is a part of stratum s.
        backgrounds: `backgrounds[k]` marks the finer parts of all the strata that hold G_k. They
            are integrated out when it is redrawn. Any others are drawn and taken out first.
        loadings, inverses: `Subspace.loadings` and their pseudo-inverses, by stratum and member.
        bound: The root of the known error V, or an empty array.
    """

    orders: Integers
    data: Floats
    counts: Floats
    members: Booleans
    backgrounds: Booleans
    loadings: Floats
    inverses: Floats
    bound: Floats


@kernel
def corner(matrix: Floats, order: int) -> Floats:
    """A copy without the padding."""
    part = np.zeros((order, order))
    for i in range(order):
        for j in range(order):
            part[i, j] = matrix[i, j]
    return part


@kernel
def _count(chosen: Booleans) -> int:
    count = 0
    for flag in chosen:
        count += flag
    return count


@kernel
def root_of_sum(
    roots: Floats, chosen: Booleans, orders: Integers, s: int, loadings: Floats
) -> Floats:
    """The root of what the `chosen` members add to the M of stratum s."""
    order, d, count = orders[s], orders[-1], _count(chosen)
    points, column = np.zeros((order, order * count)), 0
    for k in range(len(chosen)):
        if not chosen[k]:
            continue
        for i in range(order):
            if order == d:
                for j in range(d):
                    points[i, column + j] = roots[k, i, j]
                continue
            for m in range(order):
                first = m - m % orders[k]
                for j in range(orders[k]):
                    if loadings[s, k, i, m] != 0.0:
                        points[i, column + first + j] += (
                            loadings[s, k, i, m] * roots[k, m - first, j]
                        )
        column += order
    return points if count == 1 else orthogonalise(points)


@kernel
def _remainder(
    rng: np.random.Generator, data: Floats, count: float, removed: Floats, kept: Floats
) -> Floats:
    """What is left of the points once a draw of the part with root `removed` is taken out."""
    forward = np.bool_(False)
    loading, whitened = solve_lower(kept, removed, forward), solve_lower(kept, data, forward)
    points = product(removed, draw_latent(rng, loading, whitened, count))
    for i in range(len(data)):
        for j in range(len(data)):
            points[i, j] -= data[i, j]
    return points


@kernel
def _pooled(
    rng: np.random.Generator, roots: Floats, problem: Problem, k: int
) -> tuple[Floats, float]:
    """The scatter's root and the number of all observations of G_k plus its background."""
    orders, data, counts, members, backgrounds, loadings, inverses, _ = problem
    last, zero = len(orders) - 1, np.int64(0)
    kept, removed = np.zeros(last + 1, np.bool_), np.zeros(last + 1, np.bool_)
    width = 0
    for s in range(last + 1):
        kept[s] = s == k or backgrounds[k, s]
        copies = orders[s] // orders[k] if k == last else 1
        width += members[s, k] * copies * orders[s] * (1 if s == last else 2)
    pooled, column, count = np.zeros((orders[k], width)), zero, 0.0
    for s in range(last + 1):
        if not members[s, k]:
            continue
        for j in range(last + 1):
            removed[j] = members[s, j] and not kept[j]
        points = corner(data[s], orders[s])
        if _count(removed):
            taken = root_of_sum(roots, removed, orders, s, loadings)
            points = _remainder(
                rng, points, counts[s], taken, root_of_sum(roots, kept, orders, s, loadings)
            )
        elif _count(members[:, k].copy()) == 1:
            return points, counts[s]
        if orders[s] > orders[last]:
            points = product(corner(inverses[s, k], orders[s]), points)
        # The errors of a block of several terms are that many observations of the residual.
        for copy in range(orders[s] // orders[k] if k == last else 1):
            place(points[copy * orders[k] : (copy + 1) * orders[k]], pooled, column)
            column += points.shape[1]
            count += counts[s]
    return orthogonalise(pooled), count


@kernel
def sweep(rng: np.random.Generator, roots: Floats, problem: Problem) -> None:
    """Redraw every G in place. `roots` ends with the residual's M, and then Σ_ε."""
    orders, last, zero = problem.orders, len(problem.orders) - 1, np.int64(0)
    for k in range(last):
        data, count = _pooled(rng, roots, problem, k)
        noise = root_of_sum(roots, problem.backgrounds[k], orders, k, problem.loadings)
        own = corner(roots[k], orders[k])
        place(update_batch(rng, own, noise, data, count), roots[k], zero)
    (data, count), d = _pooled(rng, roots, problem, last), orders[last]
    if len(problem.bound):
        own = update_batch(rng, corner(roots[-1], d), problem.bound, data, count)
        both = np.zeros((d, 2 * d))
        place(own, both, zero)
        place(problem.bound, both, d)
        place(orthogonalise(both), roots[last], zero)
    else:
        own = inverse_wishart(rng, data, count - d - 1)
        place(own, roots[last], zero)
    place(own, roots[-1], zero)


@kernel
def store(roots: Floats, out: Floats) -> None:
    """Copy the root of every G."""
    for k in range(len(out)):
        place(roots[k if k < len(out) - 1 else k + 1], out[k], np.int64(0))


@kernel
def run(rng: np.random.Generator, roots: Floats, problem: Problem, thin: int, out: Floats) -> None:
    """Advance `roots` in place, and store every `thin`th state in (draw, stratum, ...) `out`."""
    for draw in range(len(out)):
        for _ in range(thin):
            sweep(rng, roots, problem)
        store(roots, out[draw])


@kernel
def settle(
    rng: np.random.Generator, roots: Floats, noises: Floats, data: Floats, count: float, sweeps: int
) -> None:
    """Advance each of (draw, order, order) `roots` in place, with its own noise held fixed."""
    for draw in range(len(roots)):
        for _ in range(sweeps):
            place(update_batch(rng, roots[draw], noises[draw], data, count), roots[draw], 0)

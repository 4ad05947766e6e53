"""One Gibbs sweep over the strata.

The prior factor |M|^(-(m+1)/2), for M of order m, is the likelihood of m + 1 observations at zero.
So a stratum is N = ν + κ + m + 1 observations of N(0, M) under a flat prior on every G. They
compress to 2m points: the scale's root, and m zeros whose noise is a Bartlett factor that stands
for the other N - m.
"""

from typing import NamedTuple

import numpy as np

from mmanova_ppl.analytic.compiled.algebra import (
    inverse_wishart,
    orthogonalise,
    place,
    product,
    solve_lower,
)
from mmanova_ppl.analytic.compiled.interweaving import draw_latent, update_batch
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.compiling import kernel


class Problem(NamedTuple):
    """The strata as arrays, the residual's last. Matrices are padded to the largest order.

    Attributes:
        data, counts: Each scale's root, and N.
        members: `members[s, k]` says that G_k is a part of stratum s.
        backgrounds: `backgrounds[k]` marks the finer parts of all the strata that hold G_k. They
            are integrated out when it is redrawn. Any others are drawn and taken out first.
        loadings, inverses: `Subspace.loadings` and their pseudo-inverses, by stratum and member.
    """

    orders: Integers
    data: Floats
    counts: Floats
    members: Booleans
    backgrounds: Booleans
    loadings: Floats
    inverses: Floats


@kernel
def _part(matrix: Floats, row: int, column: int, height: int, width: int) -> Floats:
    """A contiguous copy."""
    part = np.zeros((height, width))
    for i in range(height):
        for j in range(width):
            part[i, j] = matrix[row + i, column + j]
    return part


@kernel
def _count(chosen: Booleans) -> int:
    count = 0
    for flag in chosen:
        count += flag
    return count


@kernel
def _root_of_sum(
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
    orders, data, counts, members, backgrounds, loadings, inverses = problem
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
        points = _part(data[s], zero, zero, orders[s], orders[s])
        if _count(removed):
            taken = _root_of_sum(roots, removed, orders, s, loadings)
            points = _remainder(
                rng, points, counts[s], taken, _root_of_sum(roots, kept, orders, s, loadings)
            )
        elif _count(members[:, k].copy()) == 1:
            return points, counts[s]
        if orders[s] > orders[last]:
            points = product(_part(inverses[s, k], zero, zero, orders[s], orders[s]), points)
        # The errors of a block of several terms are that many observations of the residual.
        for copy in range(orders[s] // orders[k] if k == last else 1):
            place(points[copy * orders[k] : (copy + 1) * orders[k]], pooled, column)
            column += points.shape[1]
            count += counts[s]
    return orthogonalise(pooled), count


@kernel
def run(rng: np.random.Generator, roots: Floats, problem: Problem, thin: int, out: Floats) -> None:
    """Advance `roots` in place, and store every `thin`th state in (draw, stratum, ...) `out`."""
    orders, zero = problem.orders, np.int64(0)
    for sweep in range(len(out) * thin):
        for k in range(len(roots)):
            data, count = _pooled(rng, roots, problem, k)
            if k == len(roots) - 1:
                new = inverse_wishart(rng, data, count - orders[k] - 1)
            else:
                noise = _root_of_sum(roots, problem.backgrounds[k], orders, k, problem.loadings)
                own = _part(roots[k], zero, zero, orders[k], orders[k])
                new = update_batch(rng, own, noise, data, count)
            place(new, roots[k], zero)
            place(new, out[sweep // thin, k], zero)


@kernel
def settle(
    rng: np.random.Generator, roots: Floats, noises: Floats, data: Floats, count: float, sweeps: int
) -> None:
    """Advance each of (draw, order, order) `roots` in place, with its own noise held fixed."""
    for draw in range(len(roots)):
        for _ in range(sweeps):
            place(update_batch(rng, roots[draw], noises[draw], data, count), roots[draw], 0)

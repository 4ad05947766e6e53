"""One Gibbs sweep over the strata, compiled by numba.

The prior factor |M|^(-(d+1)/2) is the likelihood of d + 1 observations at zero. So a stratum is
N = ν + κ + d + 1 observations of N(0, M) under a flat prior on every G. They compress to 2d
"points", held as columns: the scatter's root, and d zeros whose noise is a Bartlett factor that
stands for the other N - d.
"""

import numpy as np

from mmanova_ppl.analytic.compiled.algebra import (
    inverse_wishart,
    orthogonalise,
    place,
    product,
    solve_lower,
)
from mmanova_ppl.analytic.compiled.interweaving import draw_latent, update_batch
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.compiling import kernel


@kernel
def _count(chosen: Booleans) -> int:
    count = 0
    for flag in chosen:
        count += flag
    return count


@kernel
def _root_of_sum(roots: Floats, chosen: Booleans) -> Floats:
    d, count = roots.shape[1], _count(chosen)
    points, column = np.zeros((d, d * count)), 0
    for k in range(len(chosen)):
        if chosen[k]:
            place(roots[k], points, column)
            column += d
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
def settle(
    rng: np.random.Generator, roots: Floats, noises: Floats, data: Floats, count: float, sweeps: int
) -> None:
    """Advance each of (draw, d, d) `roots` in place, with its own noise held fixed."""
    for draw in range(len(roots)):
        for _ in range(sweeps):
            place(update_batch(rng, roots[draw], noises[draw], data, count), roots[draw], 0)


@kernel
def run(
    rng: np.random.Generator,
    roots: Floats,
    data: Floats,
    counts: Floats,
    members: Booleans,
    backgrounds: Booleans,
    thin: int,
    out: Floats,
) -> None:
    """Advance `roots` in place, and store every `thin`th state in (draw, stratum, d, d) `out`.

    `members[s, k]` says that G_k is a part of stratum s. `backgrounds[k]` marks the finer parts
    of all those strata, which are integrated out when G_k is redrawn; any others are drawn and
    taken out first. The last stratum is the residual's, and has no background.
    """
    n_strata, d = len(roots), roots.shape[1]
    kept, removed = np.zeros(n_strata, np.bool_), np.zeros(n_strata, np.bool_)
    for sweep in range(len(out) * thin):
        for k in range(n_strata):
            width = 0
            for s in range(n_strata):
                kept[s] = s == k or backgrounds[k, s]
                width += members[s, k] * (d if s == n_strata - 1 else 2 * d)
            pooled, column, count = np.zeros((d, width)), 0, 0.0
            for s in range(n_strata):
                if members[s, k]:
                    for j in range(n_strata):
                        removed[j] = members[s, j] and not kept[j]
                    points = data[s]
                    if _count(removed):
                        parts = _root_of_sum(roots, removed), _root_of_sum(roots, kept)
                        points = _remainder(rng, points, counts[s], parts[0], parts[1])
                    place(points, pooled, column)
                    column += points.shape[1]
                    count += counts[s]
            pooled_root = data[k] if column == d else orthogonalise(pooled)
            if k == n_strata - 1:
                own = np.zeros((d, d))
                place(pooled_root, own, 0)
                new = inverse_wishart(rng, own, count - d - 1)
            else:
                noise = _root_of_sum(roots, backgrounds[k])
                new = update_batch(rng, roots[k], noise, pooled_root, count)
            place(new, roots[k], 0)
            place(new, out[sweep // thin, k], 0)

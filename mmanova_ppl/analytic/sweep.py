"""One Gibbs sweep over the strata, compiled by numba.

The prior factor |M|^(-(d+1)/2) is the likelihood of d + 1 observations at zero. So a stratum is
N = ν + κ + d + 1 observations of N(0, M) under a flat prior on every G. They compress to 2d
"points", held as columns: the scatter's root, and d zeros whose noise is a Bartlett factor that
stands for the other N - d. Plain loops keep the first compilation short.
"""

import numpy as np

from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.compiling import kernel


@kernel
def _place(block: Floats, into: Floats, column: int) -> None:
    for i in range(block.shape[0]):
        for j in range(block.shape[1]):
            into[i, column + j] = block[i, j]


@kernel
def _product(left: Floats, right: Floats) -> Floats:
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            weight = left[i, k]
            if weight != 0.0:
                for j in range(right.shape[1]):
                    result[i, j] += weight * right[k, j]
    return result


@kernel
def _solve(lower: Floats, right: Floats, transposed: bool) -> Floats:
    """L⁻¹ right, or L⁻ᵀ right."""
    size, width = right.shape
    result = np.zeros((size, width))
    _place(right, result, 0)
    for step in range(size):
        i = size - 1 - step if transposed else step
        for k in range(i + 1 if transposed else 0, size if transposed else i):
            weight = lower[k, i] if transposed else lower[i, k]
            for j in range(width):
                result[i, j] -= weight * result[k, j]
        reciprocal = 1.0 / lower[i, i]
        for j in range(width):
            result[i, j] *= reciprocal
    return result


@kernel
def _dot(left: Floats, i: int, right: Floats, k: int) -> float:
    """Row i of `left` times as much of row k of `right`."""
    total = 0.0
    for j in range(left.shape[1]):
        total += left[i, j] * right[k, j]
    return total


@kernel
def _orthogonalise(points: Floats) -> Floats:
    """The lower root of the points' scatter. It overwrites them with orthonormal rows."""
    size, width = points.shape
    lower = np.zeros((size, size))
    for i in range(size):
        lower[i, i] = _dot(points, i, points, i) ** 0.5
        reciprocal = 1.0 / lower[i, i] if lower[i, i] > 0.0 else 0.0
        for j in range(width):
            points[i, j] *= reciprocal
        for k in range(i + 1, size):
            weight = lower[k, i] = _dot(points, k, points, i)
            for j in range(width):
                points[k, j] -= weight * points[i, j]
    return lower


@kernel
def _count(chosen: Booleans) -> int:
    count = 0
    for flag in chosen:
        count += flag
    return count


@kernel
def _root_of_sum(roots: Floats, chosen: Booleans) -> Floats:
    size, count = roots.shape[1], _count(chosen)
    points, column = np.zeros((size, size * count)), 0
    for k in range(len(chosen)):
        if chosen[k]:
            _place(roots[k], points, column)
            column += size
    return points if count == 1 else _orthogonalise(points)


@kernel
def _bartlett(rng: np.random.Generator, df: float, size: int) -> Floats:
    """A lower B with B Bᵀ standard Wishart."""
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i):
            factor[i, j] = rng.standard_normal()
        factor[i, i] = (2.0 * rng.standard_gamma((df - i) / 2.0)) ** 0.5
    return factor


@kernel
def _inverse_wishart(rng: np.random.Generator, root: Floats, df: float) -> Floats:
    """The lower root of a draw. It overwrites `root`, any square root of the scale."""
    factor = _bartlett(rng, df, len(root))
    for i in range(len(root)):
        for j in range(len(root)):
            total = root[i, j]
            for k in range(j):
                total -= root[i, k] * factor[j, k]
            root[i, j] = total / factor[j, j]
    return _orthogonalise(root)


@kernel
def _draw_latent(rng: np.random.Generator, loading: Floats, data: Floats, count: float) -> Floats:
    """The 2d points z, where data = loading z + e, with z and e standard normal beforehand."""
    size = len(loading)
    stacked = np.zeros((size, 2 * size))
    for i in range(size):
        for j in range(size):
            stacked[i, j] = loading[j, i]
        stacked[i, size + i] = 1.0
    information = _orthogonalise(stacked)
    points = np.zeros((size, 2 * size))
    for i in range(size):
        for j in range(size):
            points[i, j] = rng.standard_normal()
        for k in range(size):
            weight = stacked[i, k]
            for j in range(k + 1):
                points[i, j] += weight * data[k, j]
    _place(_bartlett(rng, count - size, size), points, size)
    return _solve(information, points, np.bool_(True))


@kernel
def _remainder(
    rng: np.random.Generator, data: Floats, count: float, removed: Floats, kept: Floats
) -> Floats:
    """What is left of the points once a draw of the part with root `removed` is taken out."""
    forward = np.bool_(False)
    loading, whitened = _solve(kept, removed, forward), _solve(kept, data, forward)
    points = _product(removed, _draw_latent(rng, loading, whitened, count))
    for i in range(len(data)):
        for j in range(len(data)):
            points[i, j] -= data[i, j]
    return points


@kernel
def _update_batch(
    rng: np.random.Generator, root: Floats, noise: Floats, data: Floats, count: float
) -> Floats:
    """Redraw G, given `count` observations of N(0, G + noise). All arguments are lower roots.

    Write the latent parts as F Q, with orthonormal rows in Q. Given Q, the square F is normal
    times |det F|; given F, G is inverse-Wishart. Redrawing F is the interweaving step. It works
    in the basis that whitens the noise: one computed from G would bias the determinant.
    """
    size, forward = len(root), np.bool_(False)
    loading, whitened = _solve(noise, root, forward), _solve(noise, data, forward)
    directions = _draw_latent(rng, loading, whitened, count)
    latent_root = _orthogonalise(directions)
    square = _product(loading, latent_root)
    # Row i of the inverse's transpose gives the ratio of determinants for a new row i. F starts
    # lower triangular, so it is its own root.
    duals = np.zeros((size, size))
    for i in range(size):
        duals[i, i] = 1.0
    duals = _solve(square, duals, np.bool_(True))
    proposal = np.zeros((1, size))
    for i in range(size):
        for j in range(size):
            proposal[0, j] = _dot(whitened, i, directions, j) + rng.standard_normal()
        ratio = _dot(proposal, 0, duals, i)
        if rng.random() < abs(ratio):
            for j in range(size):
                square[i, j] = proposal[0, j]
            for k in range(i + 1, size):
                weight = _dot(proposal, 0, duals, k) / ratio
                for j in range(size):
                    duals[k, j] -= weight * duals[i, j]
    return _inverse_wishart(rng, _product(noise, square), count - size - 1)


@kernel
def settle(
    rng: np.random.Generator, roots: Floats, noises: Floats, data: Floats, count: float, sweeps: int
) -> None:
    """Advance each of (draw, d, d) `roots` in place, with its own noise held fixed."""
    for draw in range(len(roots)):
        for _ in range(sweeps):
            _place(_update_batch(rng, roots[draw], noises[draw], data, count), roots[draw], 0)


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
    n_strata, size = len(roots), roots.shape[1]
    kept, removed = np.zeros(n_strata, np.bool_), np.zeros(n_strata, np.bool_)
    for sweep in range(len(out) * thin):
        for k in range(n_strata):
            width = 0
            for s in range(n_strata):
                kept[s] = s == k or backgrounds[k, s]
                width += members[s, k] * (size if s == n_strata - 1 else 2 * size)
            pooled, column, count = np.zeros((size, width)), 0, 0.0
            for s in range(n_strata):
                if members[s, k]:
                    for j in range(n_strata):
                        removed[j] = members[s, j] and not kept[j]
                    points = data[s]
                    if _count(removed):
                        parts = _root_of_sum(roots, removed), _root_of_sum(roots, kept)
                        points = _remainder(rng, points, counts[s], parts[0], parts[1])
                    _place(points, pooled, column)
                    column += points.shape[1]
                    count += counts[s]
            pooled_root = data[k] if column == size else _orthogonalise(pooled)
            if k == n_strata - 1:
                own = np.zeros((size, size))
                _place(pooled_root, own, 0)
                new = _inverse_wishart(rng, own, count - size - 1)
            else:
                noise = _root_of_sum(roots, backgrounds[k])
                new = _update_batch(rng, roots[k], noise, pooled_root, count)
            _place(new, roots[k], 0)
            _place(new, out[sweep // thin, k], 0)

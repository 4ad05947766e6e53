"""Everson and Morris's (2000) sampler for the restricted posterior, for thousands of small fits.

A proposal stops at its first bad row, and the row that is likeliest to be bad is drawn from its
truncated law. That cannot be done on stacks of draws, so it is compiled for each d. One fit uses
`rejection` instead, since loading numba would take longer than the fit.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.strata import Stratum, finest_first
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.compiling import kernel

# Below this share of proposals kept, the Gibbs sampler is cheaper.
LEAST_SHARE = 0.004
# A row that passes more often than this is not worth truncating.
OFTEN = 0.3


@kernel
def _truncated_corners(
    rng: np.random.Generator, own: float, other: float, bound: float
) -> tuple[float, float]:
    """Two chi-squares, on 2 `own` and 2 `other` df, where the first's share is below `bound`.

    The share is a truncated beta. The log density of its log is concave, so the tangent at the
    bound is an envelope.
    """
    slope = (other - 1) * bound / (1 - bound)
    while True:
        fall = rng.standard_exponential() / (own - slope)
        share = bound * np.exp(-fall)
        excess = slope * fall - (other - 1) * np.log1p((bound - share) / (1 - bound))
        if rng.standard_exponential() > excess:
            total = 2 * rng.standard_gamma(own + other)
            return share * total, (1 - share) * total


@kernel
def _reject(
    rng: np.random.Generator,
    axes: tuple[int, ...],
    roots: Floats,
    inverses: Floats,
    dfs: Floats,
    others: Integers,
    order: Integers,
    weakest: int,
    bound: float,
    out: Floats,
) -> bool:
    """Fill (stratum, d, d, draw) `out` as `rejection.propose` would, or give up.

    `axes` has length d, which makes d a constant of the compiled code. `others[s]` lists the
    other members of stratum s, then -1. `order` starts with the residual.
    """
    d, count = len(axes), len(roots)
    current, overlap = np.zeros(roots.shape), np.zeros((d, count, d))
    factor, gap, row = np.zeros((d, d)), np.zeros((d, d)), np.zeros(d)
    kept, proposed, corners = 0, 0, (0.0, 0.0)
    while kept < out.shape[-1]:
        proposed += 1
        if proposed * LEAST_SHARE > kept + 10:
            return False
        if weakest >= 0:
            shapes = (dfs[weakest] - d + 1) / 2, (dfs[-1] - d + 1) / 2
            corners = _truncated_corners(rng, shapes[0], shapes[1], bound)
        failed = 0
        for place in range(count):
            s = order[place]
            for i in range(d):
                if i == 0 and weakest >= 0 and (s == weakest or place == 0):
                    factor[0, 0] = np.sqrt(corners[0] if place else corners[1])
                else:
                    factor[i, i] = np.sqrt(2 * rng.standard_gamma((dfs[s] - d + 1 + i) / 2))
                for j in range(i):
                    factor[i, j] = rng.standard_normal()
                for j in range(d):
                    row[j] = 0.0
                    for k in range(i + 1):
                        row[j] += factor[i, k] * inverses[s, k, j]
                width = 0
                while others[s, width] >= 0:
                    for j in range(d):
                        total = 0.0
                        for k in range(d):
                            total += row[k] * current[others[s, width], k, j]
                        overlap[i, width, j] = total
                    width += 1
                for j in range(i + 1):
                    total = 1.0 if i == j else 0.0
                    for member in range(width):
                        for k in range(d):
                            total -= overlap[i, member, k] * overlap[j, member, k]
                    for k in range(j):
                        total -= gap[i, k] * gap[j, k]
                    gap[i, j] = np.sqrt(total) if i == j else total / gap[j, j]
                if not gap[i, i] > 0:
                    failed = place
                    break
            if failed:
                break
            for i in range(d):
                for j in range(i + 1):
                    for k in range(j, i):
                        gap[i, j] -= factor[i, k] * gap[k, j]
                    gap[i, j] /= factor[i, i]
            for i in range(d):
                for j in range(d):
                    total = 0.0
                    for k in range(j, d):
                        total += roots[s, i, k] * gap[k, j]
                    current[s, i, j] = total
        if not failed:
            for s in range(count):
                for i in range(d):
                    for j in range(d):
                        out[s, i, j, kept] = current[s, i, j]
            kept += 1
        elif others[order[failed], 1] < 0:
            # It needs only the residual, so it can be tried first from now on.
            for place in range(failed, 1, -1):
                order[place], order[place - 1] = order[place - 1], order[place]
    return True


def _truncate_weakest(
    roots: Floats, inverses: Floats, dfs: Floats, others: Integers
) -> tuple[int, float]:
    """The stratum to truncate, or -1, and its bound. Its roots and the residual's are rotated.

    Any square root of a scale will do. In these, the first row's test involves two chi-squares.
    """
    left, ratios, right = np.linalg.svd(inverses @ roots[-1])
    shapes, bounds = (dfs - roots.shape[1] + 1) / 2, 1 / (1 + ratios[:, 0] ** 2)
    usable = (others[:, 0] >= 0) & (others[:, 1] < 0) & (shapes[-1] >= 1)
    usable &= shapes * (1 - bounds) > (shapes[-1] - 1) * bounds
    chances = np.where(usable, betainc(shapes, shapes[-1], bounds), 1)
    weakest = int(chances.argmin())
    if chances[weakest] > OFTEN:
        return -1, 1.0
    roots[weakest] = roots[weakest] @ left[weakest]
    inverses[weakest] = left[weakest].T @ inverses[weakest]
    roots[-1] = roots[-1] @ right[weakest].T
    return weakest, float(bounds[weakest])


def sample(strata: Sequence[Stratum], rng: np.random.Generator, draws: int) -> Floats | None:
    """Lower roots of every G, (stratum, d, d, draw), or None if too few proposals are kept."""
    roots = np.array([stratum.root for stratum in strata])
    if not (np.einsum("sii->si", roots) > 1e-8 * roots[-1].diagonal()).all():
        return None
    inverses, dfs = np.linalg.inv(roots), np.array([stratum.df for stratum in strata], float)
    others = np.full((len(strata), len(strata) + 1), -1)
    for line, stratum in zip(others, strata, strict=True):
        line[: len(stratum.members) - 1] = stratum.members[1:]
    order = np.array([stratum.members[0] for stratum in finest_first(strata)])
    weakest, bound = _truncate_weakest(roots, inverses, dfs, others)
    out, axes = np.empty((*roots.shape, draws)), (0,) * roots.shape[1]
    if not _reject(rng, axes, roots, inverses, dfs, others, order, weakest, bound, out):
        return None
    for rotated in (weakest, -1) if weakest >= 0 else ():
        out[rotated] = stacks.orthogonalise(stacks.transpose(out[rotated]))
    return out

"""Step 3. Independent draws of the covariances, by rejection.

The support of (6) is U_b - Σ_ε / r_b ≻ 0: every G must be positive definite. So draw each M from
its inverse-Wishart, finest first, take off its other members, and drop the whole proposal at the
first G that fails. The paper's (12) would keep Σ_ε and draw only U_b again. That leaves out the
chance of meeting the restriction, which depends on Σ_ε.

A draw is held as a root of each G, shaped (order, order, draw).
"""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.strata import Stratum, finest_first
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# Numbers in one array of proposals: few enough to stay in cache.
NUMBERS_AT_A_TIME = 1 << 17


def draw_residual(stratum: Stratum, rng: np.random.Generator, draws: int) -> Floats:
    """Roots of Σ_ε from (13), unrestricted."""
    if stratum.is_known:
        return stratum.stack.repeat(draws, axis=-1)
    factor = stacks.precision_factor(rng, stratum.df, stratum.order, draws)
    return stacks.multiply(stratum.stack, stacks.invert_lower(factor))


def _in_units_of_the_scale(stratum: Stratum, noise: Sequence[Floats]) -> Floats:
    """The other members' roots side by side, where the stratum's scale is the identity."""
    if stratum.is_confined:
        whitened = stacks.solve_lower(stacks.root_of_sum(noise), stratum.stack)
        return stacks.transpose(stacks.invert_lower(stacks.orthogonalise(whitened)))
    return stacks.multiply(stacks.invert_lower(stratum.stack), np.hstack(noise))


def propose_batch(
    stratum: Stratum, noise: Sequence[Floats], rng: np.random.Generator
) -> tuple[Booleans, Floats]:
    """Propose M from (14) for each draw of the noise: which exceed it, and the roots of those G.

    With M = L Lᵀ and the noise N Nᵀ, G = L (I - E Eᵀ) Lᵀ for E = L⁻¹ N. The middle factor is well
    scaled however far out in the tail M lies.
    """
    order, rank = stratum.root.shape[:2]
    factor = stacks.precision_factor(rng, stratum.df, rank, noise[0].shape[-1])
    # A singular scale gives NaN here, and so no proposal is kept.
    with np.errstate(all="ignore"):
        overlap = stacks.multiply(factor, _in_units_of_the_scale(stratum, noise))
        gap = stacks.cholesky(stacks.identity(rank) - stacks.square(overlap))
    kept = gap[-1, -1] > 0
    if not kept.all():
        factor, gap = factor.compress(kept, axis=-1), gap.compress(kept, axis=-1)
    roots = np.zeros((order, order, gap.shape[-1]))
    if kept.any():
        scale = stratum.among(np.flatnonzero(kept)).stack
        roots[:, :rank] = stacks.multiply(scale, stacks.solve_lower(factor, gap))
    return kept, roots


def propose(
    strata: Sequence[Stratum], rng: np.random.Generator, proposals: int
) -> tuple[Integers, list[Floats]]:
    """Which proposals have every G positive definite, and their roots."""
    roots = empty_roots(strata, proposals)
    residual = roots[-1] = draw_residual(strata[-1], rng, proposals)
    alive = np.arange(proposals)
    if (bound := strata[-1].bound) is not None:
        overlap = stacks.solve_lower(residual, bound[..., None])
        gap = stacks.cholesky(stacks.identity(len(bound)) - stacks.square(overlap))
        alive, residual = alive[gap[-1, -1] > 0], stacks.multiply(residual, gap)
    for stratum in finest_first(strata)[1:]:
        if len(alive):
            finer = {member: roots[member].take(alive, axis=-1) for member in stratum.members[1:]}
            kept, own = propose_batch(stratum.among(alive), stratum.noise(finer), rng)
            alive = alive[kept]
            roots[stratum.members[0]][..., alive] = own
    return alive, [root.take(alive, axis=-1) for root in (*roots[:-1], residual)]


def fill(
    strata: Sequence[Stratum], rng: np.random.Generator, out: Sequence[Floats], share: float
) -> None:
    """Fill `out` with draws, expecting to keep `share` of the proposals."""
    done = 0
    while (wanted := out[0].shape[-1] - done) > 0:
        _, found = propose(strata, rng, min(int(1.05 * wanted / share) + 32, 2 * at_a_time(strata)))
        count = min(found[0].shape[-1], wanted)
        for into, roots in zip(out, found, strict=True):
            into[..., done : done + count] = roots[..., :count]
        done += count


def empty_roots(strata: Sequence[Stratum], draws: int) -> list[Floats]:
    return [np.empty((stratum.order, stratum.order, draws)) for stratum in strata]


def at_a_time(strata: Sequence[Stratum]) -> int:
    """How many proposals are best made together."""
    return int(np.clip(NUMBERS_AT_A_TIME // max(s.order for s in strata) ** 2, 64, 8192))

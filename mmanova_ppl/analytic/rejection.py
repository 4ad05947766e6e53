"""Independent draws of the restricted posterior, by rejection.

Draws are roots of every G, shaped (stratum, d, d, draw).
"""

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.strata import Stratum, finest_first
from mmanova_ppl.support.arrays import Booleans, Floats

# Numbers in one array of proposals: small enough to stay in cache.
BLOCK = 1 << 17


def _noise_in_stratum_units(stratum: Stratum, noise: Floats) -> Floats:
    """Side by side, the roots of the other members where the stratum's scatter is the identity."""
    if stratum.is_confined:
        whitened = stacks.solve_lower(stacks.root_of_sum(noise), stratum.root[:, :, None])
        information = stacks.orthogonalise(whitened)
        return stacks.transpose(stacks.solve_lower(information, stacks.identity(len(information))))
    inverse = stacks.solve_lower(stratum.root[:, :, None], stacks.identity(len(stratum.root)))
    return stacks.multiply(inverse, np.concatenate(list(noise), axis=1))


def propose_batch(
    stratum: Stratum, noise: Floats, rng: np.random.Generator
) -> tuple[Booleans, Floats]:
    """Propose M for each draw of the other members: which exceed them, and the roots of those G.

    With M = L Lᵀ and the others' sum C Cᵀ, G = L (I - E Eᵀ) Lᵀ for E = L⁻¹ C. The middle factor
    is well scaled however far out in the tail M lies.
    """
    size, rank = stratum.root.shape
    factor = stacks.precision_factor(rng, stratum.df, rank, noise.shape[-1])
    # A singular scatter gives NaN here, and so no proposal is kept.
    with np.errstate(all="ignore"):
        overlap = stacks.multiply(factor, _noise_in_stratum_units(stratum, noise))
        gap = stacks.cholesky(stacks.identity(rank) - stacks.square(overlap))
    kept = gap[-1, -1] > 0
    if not kept.all():
        factor, gap = factor.compress(kept, axis=-1), gap.compress(kept, axis=-1)
    roots = np.zeros((size, size, gap.shape[-1]))
    if kept.any():
        roots[:, :rank] = stacks.multiply(stratum.root[:, :, None], stacks.solve_lower(factor, gap))
    return kept, roots


def draw_residual(stratum: Stratum, rng: np.random.Generator, draws: int) -> Floats:
    """Roots of Σ_ε from its unrestricted inverse-Wishart."""
    size = len(stratum.root)
    factor = stacks.precision_factor(rng, stratum.df, size, draws)
    inverse = stacks.solve_lower(factor, stacks.identity(size))
    return stacks.multiply(stratum.root[:, :, None], inverse)


def propose(strata: tuple[Stratum, ...], rng: np.random.Generator, proposals: int) -> Floats:
    """The proposals in which every G is positive definite. Each stops at its first failure."""
    size = len(strata[-1].root)
    roots = np.empty((len(strata), size, size, proposals))
    roots[-1] = draw_residual(strata[-1], rng, proposals)
    alive = np.arange(proposals)
    for stratum in finest_first(strata)[1:]:
        if not len(alive):
            break
        noise = np.array([roots[member].take(alive, axis=-1) for member in stratum.members[1:]])
        kept, own = propose_batch(stratum, noise, rng)
        alive = alive[kept]
        roots[stratum.members[0]][..., alive] = own
    return roots.take(alive, axis=-1)


def block_length(strata: tuple[Stratum, ...]) -> int:
    return int(np.clip(BLOCK // len(strata[-1].root) ** 2, 64, 8192))


def fill(strata: tuple[Stratum, ...], rng: np.random.Generator, out: Floats, share: float) -> None:
    """Fill `out` with draws, expecting to keep `share` of the proposals."""
    done = 0
    while (wanted := out.shape[-1] - done) > 0:
        proposals = min(int(1.05 * wanted / share) + 32, 2 * block_length(strata))
        kept = propose(strata, rng, proposals)[..., :wanted]
        out[..., done : done + kept.shape[-1]] = kept
        done += kept.shape[-1]

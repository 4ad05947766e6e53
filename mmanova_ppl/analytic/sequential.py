"""The order of (12) as printed: Σ_ε unrestricted, then each batch restricted given the finer ones.

This is not the model's posterior, and is here for those who study the method.
"""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.analytic import rejection, stacks
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum, finest_first
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import in_blocks

ROUNDS = 200


def _by_chain(stratum: Stratum, noise: Sequence[Floats], rng: np.random.Generator) -> Floats:
    """For each draw of the noise, the last state of a chain of its own, so independent draws."""
    from mmanova_ppl.analytic.compiled.sweep import settle

    total = stacks.root_of_sum(noise)
    estimate = np.broadcast_to(stratum.root[..., None] / np.sqrt(stratum.df), total.shape)
    start = stacks.root_of_sum([estimate, total])
    roots, noises = (np.ascontiguousarray(np.moveaxis(each, -1, 0)) for each in (start, total))
    # The autocorrelation time is about 2 sweeps, and grows as the root of the number of levels.
    sweeps, count = int(30 + 5 * np.sqrt(stratum.df)), stratum.df + stratum.order + 1.0
    settle(rng, roots, noises, np.ascontiguousarray(stratum.root), count, sweeps)
    return np.moveaxis(roots, 0, -1)


def _fill(strata: Sequence[Stratum], rng: np.random.Generator, out: Sequence[Floats]) -> bool:
    """Fill `out` with roots of every G. Return whether rejection alone gave them all."""
    draws, by_rejection = out[-1].shape[-1], True
    out[-1][:] = rejection.draw_residual(strata[-1], rng, draws)
    for stratum in finest_first(strata)[1:]:
        own, noise, waiting = out[stratum.members[0]], stratum.noise(out), np.arange(draws)
        for round_ in range(ROUNDS):
            hopeless = round_ >= 5 and len(waiting) > 0.99 * draws
            if not len(waiting) or hopeless:
                break
            kept, roots = rejection.propose_batch(stratum, [n[..., waiting] for n in noise], rng)
            own[..., waiting[kept]] = roots
            waiting = waiting[~kept]
        if len(waiting):
            own[..., waiting] = _by_chain(stratum, [n[..., waiting] for n in noise], rng)
            by_rejection = False
    return by_rejection


def draw(strata: Sequence[Stratum], rng: np.random.Generator, draws: int) -> Run:
    if any(stratum.is_confined or stratum.mixture for stratum in strata):
        raise MmanovaError(
            'posterior="sequential" takes inverse-Wishart priors only. Leave `posterior` out.'
        )
    if strata[-1].bound is not None or strata[-1].is_known:
        raise MmanovaError('posterior="sequential" takes no known errors. Leave `posterior` out.')
    roots = rejection.empty_roots(strata, draws)
    by_rejection = in_blocks(
        lambda stream, chosen: _fill(strata, stream, [root[..., chosen] for root in roots]),
        rng,
        draws,
        rejection.at_a_time(strata),
    )
    return Run.independent(roots, "exact" if all(by_rejection) else "gibbs")

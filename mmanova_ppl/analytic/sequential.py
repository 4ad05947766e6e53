"""The paper's own order: Σ_ε unrestricted, then each batch restricted given the finer ones.

This leaves out the chance of meeting the restriction, which depends on Σ_ε. It is not the
model's posterior, and is here for those who study the method.
"""

import numpy as np

from mmanova_ppl.analytic import rejection, stacks
from mmanova_ppl.analytic.strata import Stratum, finest_first
from mmanova_ppl.support.arrays import Floats

ROUNDS = 200


def _by_chain(stratum: Stratum, noise: Floats, rng: np.random.Generator) -> Floats:
    """For each draw of the noise, the last state of a chain of its own, so independent draws."""
    from mmanova_ppl.analytic.compiled.sweep import settle

    noises = np.ascontiguousarray(np.moveaxis(stacks.root_of_sum(noise), -1, 0))
    data = np.ascontiguousarray(stratum.root)
    # The autocorrelation time is about 2 sweeps, and grows as the root of the number of levels.
    sweeps = int(30 + 5 * np.sqrt(stratum.df))
    estimate = np.broadcast_to(data[:, :, None] / np.sqrt(stratum.df), noise.shape[1:])
    start = stacks.root_of_sum(np.array([estimate, *noise]))
    roots = np.ascontiguousarray(np.moveaxis(start, -1, 0))
    settle(rng, roots, noises, data, stratum.df + len(data) + 1.0, sweeps)
    return np.moveaxis(roots, 0, -1)


def fill(strata: tuple[Stratum, ...], rng: np.random.Generator, out: Floats) -> bool:
    """Fill `out` with roots of every G. Return whether rejection alone gave them all."""
    out[-1] = rejection.draw_residual(strata[-1], rng, out.shape[-1])
    by_rejection = True
    for stratum in finest_first(strata)[1:]:
        own, noise = out[stratum.members[0]], out[list(stratum.members[1:])]
        waiting = np.arange(out.shape[-1])
        for round_ in range(ROUNDS):
            hopeless = round_ >= 5 and len(waiting) > 0.99 * out.shape[-1]
            if not len(waiting) or hopeless:
                break
            kept, roots = rejection.propose_batch(stratum, noise[..., waiting], rng)
            own[..., waiting[kept]] = roots
            waiting = waiting[~kept]
        if len(waiting):
            own[..., waiting] = _by_chain(stratum, noise[..., waiting], rng)
            by_rejection = False
    return by_rejection

"""Draw all the covariances together from their priors."""

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.priors.noise import noise_of, noise_parts
from mmanova_ppl.priors.prior import Priors
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError

PROPOSALS = 256
MOST_PROPOSALS = 500_000


def draw_covariances(
    design: Design, priors: Priors, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """The restriction is joint, so one batch outside it discards the whole proposal."""
    if not (names := list(design.covariance_sizes)):
        return {}
    # A covariance's noise is made of those with fewer parts of their own.
    finest_first = sorted(
        names, key=lambda name: len({n for n, _ in noise_parts(design, name).parts})
    )
    served = {name: design.served(name) for name in names}
    kept: list[dict[str, Floats]] = []
    while (found := sum(len(each[names[0]]) for each in kept)) < count:
        if len(kept) * PROPOSALS > MOST_PROPOSALS * (1 + found):
            raise MmanovaError(
                "The priors leave almost no room for positive definite covariances: an "
                "`InverseWishart` is on a batch's covariance plus its share of the noise. "
                "Raise the batches' scales, or lower the residual's."
            )
        drawn = {name: priors[name].draw(PROPOSALS, rng) for name in names}
        for name in finest_first:
            if priors[name].on_total:
                covered = np.outer(served[name], served[name])
                drawn[name] = drawn[name] - covered * noise_of(design, name, drawn)
        parts = (drawn[name][:, own][..., own] for name, own in served.items())
        inside = np.all([_is_definite(matrices) for matrices in parts], axis=0)
        kept.append({name: matrices[inside] for name, matrices in drawn.items()})
    return {name: np.concatenate([each[name] for each in kept])[:count] for name in names}


def _is_definite(matrices: Floats) -> Booleans:
    deviations = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    return np.linalg.eigvalsh(matrices / deviations[:, None] / deviations[..., None])[:, 0] > 0

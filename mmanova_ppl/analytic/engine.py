"""The closed-form engine: covariances first, then levels, gathered into `Draws`."""

import numpy as np

from mmanova_ppl.analytic.completion import Completion
from mmanova_ppl.analytic.covariances import NoClosedForm, draw_joint, draw_sequential
from mmanova_ppl.analytic.levels import LevelSampler
from mmanova_ppl.analytic.strata import prior_means, stratify
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import InverseWishart, KnownCorrelation, Priors, PseudoInverseWishart
from mmanova_ppl.support.threads import in_blocks

__all__ = ["NoClosedForm", "obstacles", "sample"]


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Every reason why this model has no closed form."""
    conjugate = InverseWishart | PseudoInverseWishart | KnownCorrelation
    return design.obstacles + tuple(
        f"`{name}` has a {type(prior).__name__} prior."
        for name, prior in priors.items()
        if not isinstance(prior, conjugate)
    )


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    posterior: str = "joint",
    levels: bool = True,
    sampler: str = "auto",
) -> Draws:
    """Draw from the closed-form posterior of a model that has no `obstacles`."""
    if reasons := obstacles(design, priors):
        raise NoClosedForm(" ".join(reasons))
    strata = stratify(design, priors)
    if posterior == "sequential":
        run = draw_sequential(strata, rng, draws)
    else:
        run = draw_joint(strata, rng, draws, sampler)
    level_sampler = LevelSampler(design, levels, prior_means(priors))
    completion = Completion(design, strata, run, level_sampler)
    in_blocks(completion.fill, rng, run.roots.shape[-1], min(level_sampler.block_length, 4096))
    return completion.finished()

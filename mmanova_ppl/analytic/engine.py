"""The closed-form engine. It draws from the factors of (12) in turn:

p(Σ, β | Y) = p(Σ_ε, every Σ_b | Y) Π_b p(β_b | Y, Σ_ε, Σ_b)
"""

import numpy as np

from mmanova_ppl.analytic import covariances, known_errors, sequential
from mmanova_ppl.analytic.finite import Collector
from mmanova_ppl.analytic.levels import LevelSampler
from mmanova_ppl.analytic.scope import obstacles
from mmanova_ppl.analytic.strata import stratify
from mmanova_ppl.analytic.subspaces import level_means
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws, NotApplicable
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.threads import in_blocks


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
    posterior: str = "joint",
    sampler: str = "auto",
) -> Draws:
    """Draw from the posterior of a model that has no `obstacles`. It shows no progress."""
    if reasons := obstacles(design, priors):
        raise NotApplicable(" ".join(reasons))
    strata = stratify(design, priors)
    if posterior == "sequential":
        run = sequential.draw(strata, rng, draws)
    else:
        run = covariances.draw_joint(strata, rng, draws, sampler)
    level_sampler = LevelSampler(design, levels, level_means(priors))
    collector = Collector(design, strata, run, levels)

    def complete(stream: np.random.Generator, chosen: slice) -> None:
        roots = [np.ascontiguousarray(root[..., chosen]) for root in run.roots]
        if (known := strata[-1].bound) is None:
            realised = level_sampler.draw(stream, roots)
        else:
            realised = known_errors.draw_levels(level_sampler, known, stream, roots)
        collector.put(chosen, roots, realised)

    in_blocks(complete, rng, run.n_draws, min(level_sampler.draws_at_a_time, 4096))
    return collector.finished()

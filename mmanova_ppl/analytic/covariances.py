"""Choose a sampler for the restricted posterior of the covariances, and run it."""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.analytic import chains, rejection
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.draws import NotApplicable
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import in_blocks

# Costs in microseconds, to the nearest factor of two. They only pick between right answers.
LOADING_GIBBS = 4e5
MOST_REJECTION = 6e7
# Fewer kept proposals than this say too little about the share.
ENOUGH_KEPT = 10


def _proposal_cost(strata: Sequence[Stratum]) -> float:
    return sum(0.03 * stratum.order**2 + 0.002 * stratum.order**3 for stratum in strata)


def _pilot(strata: Sequence[Stratum], rng: np.random.Generator, least_share: float) -> float:
    """The share of proposals that rejection keeps, or zero if that is below `least_share`."""
    kept = proposed = 0
    count = 128
    while kept < ENOUGH_KEPT and proposed * least_share < ENOUGH_KEPT:
        kept += rejection.propose(strata, rng, count)[0].shape[-1]
        proposed += count
        count = min(4 * count, rejection.at_a_time(strata))
    return kept / proposed if kept >= max(ENOUGH_KEPT, least_share * proposed) else 0.0


def draw_joint(
    strata: Sequence[Stratum], rng: np.random.Generator, draws: int, sampler: str = "auto"
) -> Run:
    """The model's posterior, by rejection or by Gibbs chains, whichever costs less."""
    no_gibbs = chains.obstacle(strata)
    if sampler == "gibbs":
        if no_gibbs:
            raise MmanovaError(
                f"The Gibbs sampler cannot run with {no_gibbs}. Leave `sampler` out."
            )
        return chains.by_gibbs(strata, rng, draws)
    # An effective Gibbs draw costs about as much as four proposals.
    budget = LOADING_GIBBS + 4 * draws * _proposal_cost(strata)
    budget += MOST_REJECTION if no_gibbs or sampler == "exact" else 0
    if share := _pilot(strata, rng, max(draws, 1000) * _proposal_cost(strata) / budget):
        roots = rejection.empty_roots(strata, draws)

        def fill(stream: np.random.Generator, chosen: slice) -> None:
            rejection.fill(strata, stream, [root[..., chosen] for root in roots], share)

        in_blocks(fill, rng, draws, rejection.at_a_time(strata))
        return Run.independent(roots)
    if no_gibbs:
        raise NotApplicable(f"With {no_gibbs}, rejection keeps too few proposals.")
    if sampler == "exact":
        raise MmanovaError(
            'Rejection keeps too few proposals to finish on this table. Use sampler="auto".'
        )
    return chains.by_gibbs(strata, rng, draws)

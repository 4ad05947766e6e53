"""Choose a sampler for the restricted posterior of the covariances, and run it."""

from collections.abc import Callable, Sequence

import numpy as np

from mmanova_ppl.analytic import rejection
from mmanova_ppl.analytic.chains import run_chains
from mmanova_ppl.analytic.gibbs_chains import GibbsChains, gibbs_obstacle
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.draws import NotApplicable
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import in_blocks

# Costs in microseconds, to the nearest factor of two. They only pick between right answers.
LOADING_GIBBS = 4e5
MOST_REJECTION = 6e7
# What an effective Gibbs draw costs, in proposals: without hyperparameters, and with them.
GIBBS_DRAW, MIXED_GIBBS_DRAW = 4, 50
# Fewer kept proposals than this say too little about the share.
ENOUGH_KEPT = 10


def _pilot(count_kept: Callable[[int], int], least_share: float, most_at_a_time: int) -> float:
    """The share of proposals that rejection keeps, or zero if that is below `least_share`."""
    kept, proposed, count = 0, 0, 128
    while kept < ENOUGH_KEPT and proposed * least_share < ENOUGH_KEPT:
        kept += count_kept(count)
        proposed += count
        count = min(4 * count, most_at_a_time)
    return kept / proposed if kept >= max(ENOUGH_KEPT, least_share * proposed) else 0.0


def _by_rejection(
    strata: Sequence[Stratum], rng: np.random.Generator, draws: int, least_share: float
) -> Run | None:
    most = rejection.at_a_time(strata)
    if any(stratum.mixture for stratum in strata):
        from mmanova_ppl.analytic.hierarchical import RejectionChains

        chains = RejectionChains(strata, rng)
        chains.share = min(_pilot(chains.count_kept, least_share, most), 1.0)
        return run_chains(chains, strata, draws) if chains.share else None
    share = _pilot(lambda count: len(rejection.propose(strata, rng, count)[0]), least_share, most)
    if not share:
        return None
    roots = rejection.empty_roots(strata, draws)

    def fill(stream: np.random.Generator, chosen: slice) -> None:
        rejection.fill(strata, stream, [root[..., chosen] for root in roots], share)

    in_blocks(fill, rng, draws, most)
    return Run.independent(roots)


def by_gibbs(strata: Sequence[Stratum], rng: np.random.Generator, draws: int) -> Run:
    if any(stratum.mixture for stratum in strata):
        from mmanova_ppl.analytic.hierarchical import MixedGibbsChains

        return run_chains(MixedGibbsChains(strata, rng), strata, draws)
    return run_chains(GibbsChains(strata, rng), strata, draws)


def draw_joint(
    strata: Sequence[Stratum],
    rng: np.random.Generator,
    draws: int,
    sampler: str = "auto",
    loading: float = LOADING_GIBBS,
) -> Run:
    """The model's posterior, by rejection or by Gibbs chains, whichever costs less.

    Args:
        loading: The cost of loading the Gibbs sampler, which many fits would share.
    """
    no_gibbs = gibbs_obstacle(strata)
    if sampler == "gibbs" and no_gibbs:
        raise MmanovaError(f"The Gibbs sampler cannot run with {no_gibbs}. Leave `sampler` out.")
    if sampler != "gibbs":
        proposal = sum(0.03 * each.order**2 + 0.002 * each.order**3 for each in strata)
        budget = loading + GIBBS_DRAW * draws * proposal
        if any(stratum.mixture for stratum in strata):
            budget = MIXED_GIBBS_DRAW * max(draws, 1000) * proposal
        # With no residual the next engine is quick, so a long rejection is not worth the wait.
        last_resort = no_gibbs and not strata[-1].is_known
        budget += MOST_REJECTION if last_resort or sampler == "exact" else 0
        if run := _by_rejection(strata, rng, draws, max(draws, 1000) * proposal / budget):
            return run
    if no_gibbs:
        raise NotApplicable(f"With {no_gibbs}, rejection keeps too few proposals.")
    if sampler == "exact":
        raise MmanovaError(
            'Rejection keeps too few proposals to finish on this table. Use sampler="auto".'
        )
    return by_gibbs(strata, rng, draws)

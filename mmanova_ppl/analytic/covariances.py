"""Choose a sampler for the restricted posterior, and run it."""

from dataclasses import dataclass, field

import numpy as np

from mmanova_ppl.analytic import rejection, sequential
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import in_blocks

# Costs in microseconds, to the nearest factor of two. They only pick between right answers.
LOADING_GIBBS = 4e5
MOST_REJECTION = 6e7
# Fewer kept proposals than this say too little about the share.
ENOUGH_KEPT = 10


class NoClosedForm(MmanovaError):
    """The closed form cannot give this posterior. PyMC can."""


@dataclass(frozen=True, eq=False)
class CovarianceRun:
    """Roots of every G, (stratum, d, d, draw), and how they were drawn."""

    roots: Floats
    sampler: str
    chains: int
    notes: list[str] = field(default_factory=list)
    converged: bool = True


def _proposal_cost(strata: tuple[Stratum, ...]) -> float:
    size = len(strata[-1].root)
    return len(strata) * (0.03 * size**2 + 0.002 * size**3)


def _pilot(
    strata: tuple[Stratum, ...], rng: np.random.Generator, draws: int, budget: float
) -> float:
    """The share of proposals kept, or zero if `draws` would cost more than `budget`."""
    least_share = draws * _proposal_cost(strata) / budget
    kept = proposed = 0
    length = 128
    while kept < ENOUGH_KEPT and proposed * least_share < ENOUGH_KEPT:
        kept += rejection.propose(strata, rng, length).shape[-1]
        proposed += length
        length = min(4 * length, rejection.block_length(strata))
    return kept / proposed if kept >= max(ENOUGH_KEPT, least_share * proposed) else 0.0


def _empty(strata: tuple[Stratum, ...], draws: int) -> Floats:
    return np.empty((len(strata), *strata[-1].root.shape, draws))


def chains_for(draws: int) -> int:
    """Independent draws are dealt into chains only so that R-hat can be computed."""
    return next(chains for chains in (4, 2, 1) if draws % chains == 0)


def by_gibbs(strata: tuple[Stratum, ...], rng: np.random.Generator, draws: int) -> CovarianceRun:
    from mmanova_ppl.analytic import gibbs

    total = draws + -draws % gibbs.CHAINS
    run = gibbs.sample(strata, rng, total)
    notes = [
        f"Gibbs sampler on the strata: over every log determinant and trace, R-hat is at most "
        f"{run.worst_rhat:.3f} and the effective sample size at least {run.least_ess:,.0f}."
    ]
    if total != draws:
        notes.append(f"Made {total:,} draws, to fill {gibbs.CHAINS} equal chains.")
    if not run.converged:
        notes.append(
            f"The Gibbs sampler did not converge, even keeping one sweep in {run.thin}. "
            'Do not trust these results: try engine="pymc".'
        )
    return CovarianceRun(run.roots, "gibbs", gibbs.CHAINS, notes, run.converged)


def draw_joint(
    strata: tuple[Stratum, ...], rng: np.random.Generator, draws: int, sampler: str
) -> CovarianceRun:
    confined = [stratum.name for stratum in strata if stratum.is_confined]
    if confined and sampler == "gibbs":
        raise MmanovaError(
            f"The Gibbs sampler cannot confine `{confined[0]}` to a span. Leave `sampler` out."
        )
    share = 0.0
    if sampler != "gibbs":
        # An effective Gibbs draw costs about as much as four proposals.
        gibbs_cost = LOADING_GIBBS + 4 * draws * _proposal_cost(strata)
        budget = gibbs_cost if sampler == "auto" and not confined else MOST_REJECTION + gibbs_cost
        share = _pilot(strata, rng, max(draws, 1000), budget)
    if not share and confined:
        raise NoClosedForm(
            f"With `{confined[0]}` confined to a span, rejection keeps too few proposals."
        )
    if not share and sampler == "exact":
        raise MmanovaError(
            'Rejection keeps too few proposals to finish on this table. Use sampler="auto".'
        )
    if not share:
        return by_gibbs(strata, rng, draws)
    roots = _empty(strata, draws)
    in_blocks(
        lambda stream, block: rejection.fill(strata, stream, roots[..., block], share),
        rng,
        draws,
        rejection.block_length(strata),
    )
    return CovarianceRun(roots, "exact", chains_for(draws))


def draw_sequential(
    strata: tuple[Stratum, ...], rng: np.random.Generator, draws: int
) -> CovarianceRun:
    if any(stratum.is_confined for stratum in strata):
        raise MmanovaError(
            'posterior="sequential" takes inverse-Wishart priors only. Leave `posterior` out.'
        )
    roots = _empty(strata, draws)
    by_rejection = in_blocks(
        lambda stream, block: sequential.fill(strata, stream, roots[..., block]),
        rng,
        draws,
        rejection.block_length(strata),
    )
    notes = [
        "These draws follow the paper's order, which leaves the residual unrestricted. They match "
        "the model's posterior only if every batch varies far more than the noise."
    ]
    if not all(by_rejection):
        notes.append("Where rejection gave out, a draw is the end of a Gibbs chain of its own.")
    sampler = "exact" if all(by_rejection) else "gibbs"
    return CovarianceRun(roots, sampler, chains_for(draws), notes)

"""Run Markov chains on the strata: warm up, thin as needed, and judge."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.draws import Diagnostics
from mmanova_ppl.draws.convergence import MOST_THIN, judge_series, thinning_for
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk

CHAINS = 4
WARM_UP = 100
PILOT = 150
# The least effective draws for each draw kept.
LEAST = 0.27


class Chains(Protocol):
    """`CHAINS` chains, to be thinned until each draw is worth `aim` independent ones."""

    sampler: str
    aim: float

    def advance(self, draws: int, thin: int) -> tuple[list[Floats], dict[str, Floats]]:
        """Each stratum's next (chain, draw, order, order) roots of G, and any hyperparameters."""


def _watched(
    strata: Sequence[Stratum], roots: Sequence[Floats], others: dict[str, Floats], units: Floats
) -> Floats:
    """Every log determinant, trace and hyperparameter, with the responses in `units`."""
    series = []
    for stratum, root in zip(strata, roots, strict=True):
        if not stratum.is_confined:
            series.append(np.log(np.einsum("...ii->...i", root)).sum(axis=-1))
        squares = np.einsum("...ij,...ij->...i", root, root)
        series.append((squares / np.resize(units, stratum.order) ** 2).sum(axis=-1))
    return np.concatenate([np.stack(series, axis=-1), *others.values()], axis=-1)


def run_chains(chains: Chains, strata: Sequence[Stratum], draws: int) -> Run:
    """Draw at least `draws` in equal chains, thinning further until they mix well."""
    length, thin = -(-draws // CHAINS), 1
    chains.advance(1, WARM_UP)
    # In the residual's units, so that the user's choice of them cannot change the thinning.
    units = np.linalg.norm(strata[-1].root, axis=1)
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while thin < MOST_THIN:
        pilot = _watched(strata, *chains.advance(PILOT, thin), units)
        efficiency = ess_bulk(pilot).min() / (CHAINS * PILOT)
        thin = thinning_for(chains.aim, thin, efficiency)
        if efficiency > 0.1:
            break
    # R-hat and ESS mean little on chains shorter than the pilot.
    total = CHAINS * max(length, PILOT)
    least, most = LEAST * total, 1 + max(0.01, 30 / total)
    for attempts_left in (2, 1, 0):
        roots, others = chains.advance(total // CHAINS, thin)
        watched = _watched(strata, roots, others, np.ones(1))
        verdict = judge_series(watched, chains.sampler, least_ess=least, most_rhat=most)
        if verdict.passed or not attempts_left:
            break
        thin = thinning_for(chains.aim, min(2 * thin, MOST_THIN), min(2 * verdict.ess / total, 1))
    kept = [np.moveaxis(root[:, :length].reshape(-1, *root.shape[2:]), 0, -1) for root in roots]
    others = {name: values[:, :length] for name, values in others.items()}
    return Run(kept, chains.sampler, CHAINS, Diagnostics(verdict, thin=thin), others)

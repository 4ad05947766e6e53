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
# Effective draws for each draw kept: what thinning aims at, and the least that passes. The aim is
# high because completing a draw with its levels costs more than a sweep.
AIM, LEAST = 0.6, 0.27
# Hyperparameters mix slowly, and a step of theirs costs more. This gives 400 of 4,000 draws.
MIXED_AIM, MIXED_LEAST = 0.15, 0.1
# The worst of so many series looks too slow in a short pilot, so the first run aims low.
MIXED_FIRST_AIM = 0.05


class Chains(Protocol):
    sampler: str

    def advance(self, draws: int, thin: int) -> dict[str | int, Floats]:
        """The next (chain, draw, ...) of each root of G, by place, and hyperparameters, by name."""


def _watched(strata: Sequence[Stratum], found: dict[str | int, Floats], units: Floats) -> Floats:
    """Every log determinant and trace, with the responses in `units`, and each hyperparameter."""
    series = []
    for place, stratum in enumerate(strata):
        if not stratum.is_confined:
            series.append(np.log(np.einsum("...ii->...i", found[place])).sum(axis=-1))
        squares = np.einsum("...ij,...ij->...i", found[place], found[place])
        series.append((squares / np.resize(units, stratum.order) ** 2).sum(axis=-1))
    others = [found[stratum.name] for stratum in strata if stratum.mixture]
    return np.concatenate([np.stack(series, axis=-1), *others], axis=-1)


def run_chains(chains: Chains, strata: Sequence[Stratum], draws: int) -> Run:
    """Draw at least `draws` in equal chains, thinning further until they mix well."""
    wanted, thin, mixed = -(-draws // CHAINS), 1, [each.name for each in strata if each.mixture]
    aim, share = (MIXED_AIM, MIXED_LEAST) if mixed else (AIM, LEAST)
    chains.advance(1, WARM_UP)
    # In the residual's units, so that the user's choice of them cannot change the thinning.
    units = np.linalg.norm(strata[-1].root, axis=1)
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while thin < MOST_THIN:
        pilot = _watched(strata, chains.advance(PILOT, thin), units)
        efficiency = ess_bulk(pilot).min() / (CHAINS * PILOT)
        thin = thinning_for(MIXED_FIRST_AIM if mixed else aim, thin, efficiency)
        if efficiency > share / (6 if mixed else 3):
            break
    # R-hat and ESS mean little on chains shorter than the pilot.
    length = max(wanted, PILOT)
    found, least = chains.advance(length, thin), share * CHAINS * length
    for attempts_left in (3, 2, 1, 0):
        verdict = judge_series(
            _watched(strata, found, units),
            chains.sampler,
            least_ess=least,
            most_rhat=1 + max(0.01, 8 / least),
        )
        step = min(thinning_for(least * aim / share, 2, 2 * verdict.ess), MOST_THIN // thin, 16)
        if verdict.passed or not attempts_left or step < 2:
            break
        # The chains go on from where they are, and the draws so far are thinned to match.
        thin *= step
        more = chains.advance(length - length // step, thin)
        found = {k: np.hstack([each[:, step - 1 :: step], more[k]]) for k, each in found.items()}
    found = {key: each[:, :wanted] for key, each in found.items()}
    roots = [np.moveaxis(np.vstack(list(found[place])), 0, -1) for place in range(len(strata))]
    hyperparameters = {name: found[name] for name in mixed}
    return Run(roots, chains.sampler, CHAINS, Diagnostics(verdict, thin=thin), hyperparameters)

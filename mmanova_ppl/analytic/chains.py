"""Run Markov chains on the strata: warm up, thin as needed, and judge."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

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


class Aims(NamedTuple):
    """Effective draws for each draw kept.

    Attributes:
        first, later: What thinning aims at, for the first run and for one that goes on.
        least: The least that passes.
        trusted: A pilot that does worse than this is repeated.
    """

    first: float
    later: float
    least: float
    trusted: float


# These are high because completing a draw with its levels costs more than a sweep.
PLAIN = Aims(first=0.6, later=0.6, least=0.27, trusted=0.27 / 3)
# Hyperparameters mix slowly, and a step of theirs costs more. This gives 400 of 4,000 draws. The
# worst of so many series looks too slow in a short pilot, so the first run aims low.
MIXED = Aims(first=0.05, later=0.15, least=0.1, trusted=0.1 / 6)


class Chains(Protocol):
    sampler: str

    def advance(self, draws: int, thin: int) -> dict[str | int, Floats]:
        """The next (chain, draw, ...) of each root of G, by place, and of each θ, by name."""


def _watched(strata: Sequence[Stratum], found: dict[str | int, Floats], units: Floats) -> Floats:
    """Every log determinant and trace, with the responses in `units`, and each hyperparameter."""
    series = []
    for place, stratum in enumerate(strata):
        if not stratum.is_confined:
            series.append(np.log(np.einsum("...ii->...i", found[place])).sum(axis=-1))
        squares = np.einsum("...ij,...ij->...i", found[place], found[place])
        series.append((squares / np.resize(units, stratum.order) ** 2).sum(axis=-1))
    others = [each.mixture.reported(found[each.name]) for each in strata if each.mixture]
    return np.concatenate([np.stack(series, axis=-1), *others], axis=-1)


def run_chains(chains: Chains, strata: Sequence[Stratum], draws: int) -> Run:
    """Draw at least `draws` in equal chains, thinning further until they mix well."""
    wanted, thin, mixed = -(-draws // CHAINS), 1, [each.name for each in strata if each.mixture]
    aims = MIXED if mixed else PLAIN
    chains.advance(1, WARM_UP)
    # In the residual's units, so that the user's choice of them cannot change the thinning.
    units = np.linalg.norm(strata[-1].root, axis=1)
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while thin < MOST_THIN:
        pilot = _watched(strata, chains.advance(PILOT, thin), units)
        efficiency = ess_bulk(pilot).min() / (CHAINS * PILOT)
        thin = thinning_for(aims.first, thin, efficiency)
        if efficiency > aims.trusted:
            break
    # R-hat and ESS mean little on chains shorter than the pilot.
    length = max(wanted, PILOT)
    found, least = chains.advance(length, thin), aims.least * CHAINS * length
    for attempts_left in (3, 2, 1, 0):
        verdict = judge_series(
            _watched(strata, found, units),
            chains.sampler,
            least_ess=least,
            most_rhat=1 + max(0.01, 8 / least),
        )
        aim = least * aims.later / aims.least
        step = min(thinning_for(aim, 2, 2 * verdict.ess), MOST_THIN // thin, 16)
        if verdict.passed or not attempts_left or step < 2:
            break
        # The chains go on from where they are, and the draws so far are thinned to match.
        thin *= step
        more = chains.advance(length - length // step, thin)
        found = {k: np.hstack([each[:, step - 1 :: step], more[k]]) for k, each in found.items()}
    found = {key: each[:, :wanted] for key, each in found.items()}
    roots = [np.moveaxis(np.vstack(list(found[place])), 0, -1) for place in range(len(strata))]
    thetas = {name: found[name] for name in mixed}
    reported = {s.name: s.mixture.reported(thetas[s.name]) for s in strata if s.mixture}
    return Run(roots, chains.sampler, CHAINS, Diagnostics(verdict, thin=thin), reported, thetas)

"""Run the Gibbs sampler on the strata: warm up, thin as needed, and judge convergence."""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.analytic.compiled import sweep
from mmanova_ppl.analytic.strata import Stratum, lower_root
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk, rhat
from mmanova_ppl.support.threads import in_parallel, streams

CHAINS = 4
WARM_UP = 100
PILOT = 150
# Effective draws for each draw kept: what thinning aims at, and the least that passes. The aim is
# high because completing a draw with its levels costs more than a sweep.
AIM, LEAST = 0.6, 0.27
MOST_THIN = 2048
# Roughly the multiplications in one compiled call, which cannot be interrupted.
CALL_WORK = 2e7


@dataclass(frozen=True, eq=False)
class GibbsRun:
    """Roots of every G, (stratum, d, d, draw), one chain after another, and their diagnostics."""

    roots: Floats
    thin: int
    least_ess: float
    worst_rhat: float
    converged: bool


class _Chains:
    def __init__(self, strata: tuple[Stratum, ...], rng: np.random.Generator) -> None:
        self._data = np.array([stratum.root for stratum in strata])
        size = self._data.shape[1]
        self._counts = np.array([stratum.df + size + 1.0 for stratum in strata])
        self._members = np.array([np.isin(range(len(strata)), s.members) for s in strata])
        shared = [self._members[holds].all(axis=0) for holds in self._members.T]
        self._backgrounds = np.array(shared) & ~np.eye(len(strata), dtype=bool)
        self._rngs = streams(rng, CHAINS)
        self.units = np.linalg.norm(strata[-1].root, axis=1)
        noise = strata[-1].root.T / np.sqrt(strata[-1].df)
        start = np.array([lower_root(s.root.T / np.sqrt(s.df), noise) for s in strata])
        # Chains start apart, so that R-hat can see one that has not arrived.
        spreads = np.exp(rng.normal(0, 0.5, (CHAINS, len(strata), 1, 1)))
        self._states = np.ascontiguousarray(start * spreads)

    def advance(self, draws: int, thin: int) -> Floats:
        """The next states, (chain, draw, stratum, d, d)."""
        out = np.empty((CHAINS, draws, *self._data.shape))
        size = self._data.shape[1]
        step = max(1, int(CALL_WORK / (thin * self._members.sum() * (size + 3) ** 3)))
        for start in range(0, draws, step):

            def advance_one(chain: int, start: int = start) -> None:
                problem = self._data, self._counts, self._members, self._backgrounds
                place = out[chain, start : start + step]
                sweep.run(self._rngs[chain], self._states[chain], *problem, thin, place)

            in_parallel(advance_one, range(CHAINS))
        return out


def _monitored(roots: Floats, units: Floats | float = 1.0) -> Floats:
    """Every log determinant and trace, (chain, draw, quantity), with the responses in `units`."""
    log_determinants = np.log(np.einsum("...ii->...i", roots)).sum(axis=-1)
    traces = (np.einsum("...ij,...ij->...i", roots, roots) / units**2).sum(axis=-1)
    return np.concatenate([log_determinants, traces], axis=-1)


def _thinned(thin: int, efficiency: float) -> int:
    return int(np.clip(np.ceil(thin * AIM / efficiency), thin, MOST_THIN))


def sample(strata: tuple[Stratum, ...], rng: np.random.Generator, draws: int) -> GibbsRun:
    """Draw `draws` in all, a multiple of `CHAINS`, thinning further until they mix well."""
    chains = _Chains(strata, rng)
    chains.advance(1, WARM_UP)
    thin = 1
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while thin < MOST_THIN:
        # In the residual's units, so that the user's choice of them cannot change the thinning.
        pilot = _monitored(chains.advance(PILOT, thin), chains.units)
        efficiency = ess_bulk(pilot).min() / (CHAINS * PILOT)
        thin = _thinned(thin, efficiency)
        if efficiency > 0.1:
            break
    for attempts_left in (2, 1, 0):
        # R-hat and ESS mean little on chains shorter than the pilot.
        roots = chains.advance(max(draws // CHAINS, PILOT), thin)
        monitored = _monitored(roots)
        total = CHAINS * roots.shape[1]
        efficiency, worst_rhat = ess_bulk(monitored).min() / total, rhat(monitored).max()
        converged = bool(efficiency >= LEAST and worst_rhat <= 1 + max(0.01, 30 / total))
        if converged or not attempts_left:
            break
        thin = _thinned(min(2 * thin, MOST_THIN), min(2 * efficiency, 1))
    kept = roots[:, : draws // CHAINS].reshape(draws, *roots.shape[2:])
    return GibbsRun(np.moveaxis(kept, 0, -1), thin, efficiency * draws, worst_rhat, converged)

"""Markov chains on the strata, for where rejection fails: warm up, thin as needed, and judge."""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum, lower_root
from mmanova_ppl.draws import Diagnostics
from mmanova_ppl.draws.convergence import MOST_THIN, judge_series, thinning_for
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk
from mmanova_ppl.support.threads import in_parallel, streams

CHAINS = 4
WARM_UP = 100
PILOT = 150
# Effective draws for each draw kept: what thinning aims at, and the least that passes. The aim is
# high because completing a draw with its levels costs more than a sweep.
AIM, LEAST = 0.6, 0.27
# Roughly the multiplications in one compiled call, which cannot be interrupted.
CALL_WORK = 2e7


def obstacle(strata: Sequence[Stratum]) -> str | None:
    """What the sweep cannot take, as a phrase."""
    return next((f"`{each.name}` confined to a span" for each in strata if each.is_confined), None)


def _padded(matrix: Floats, order: int) -> Floats:
    padded = np.zeros((order, order))
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded


class _GibbsChains:
    def __init__(self, strata: Sequence[Stratum], rng: np.random.Generator) -> None:
        from mmanova_ppl.analytic.compiled import sweep

        self._run, count, order = sweep.run, len(strata), max(each.order for each in strata)
        members = np.array([np.isin(range(count), each.members) for each in strata])
        shared = np.array([members[holds].all(axis=0) for holds in members.T])
        loadings, inverses = np.zeros((2, count, count, order, order))
        for place, stratum in enumerate(strata):
            for member, loading in zip(stratum.members, stratum.loadings, strict=False):
                loadings[place, member] = _padded(loading, order)
                inverses[place, member] = _padded(np.linalg.pinv(loading), order)
        self._problem = sweep.Problem(
            np.array([each.order for each in strata]),
            np.array([_padded(each.root, order) for each in strata]),
            np.array([each.df + each.order + 1.0 for each in strata]),
            members,
            shared & ~np.eye(count, dtype=bool),
            loadings,
            inverses,
        )
        self._rngs, self._work = streams(rng, CHAINS), members.sum() * (order + 3) ** 3
        noise, start = strata[-1].root.T / np.sqrt(strata[-1].df), []
        for each in strata:
            tiled = np.kron(np.eye(each.order // len(noise)), noise)
            start.append(_padded(lower_root(each.root.T / np.sqrt(each.df), tiled), order))
        # Chains start apart, so that R-hat can see one that has not arrived.
        self._states = np.array(start) * np.exp(rng.normal(0, 0.5, (CHAINS, count, 1, 1)))

    def advance(self, draws: int, thin: int) -> list[Floats]:
        """The next states: for each stratum, (chain, draw, order, order) roots of G."""
        out = np.zeros((CHAINS, draws, *self._states.shape[1:]))
        step = max(1, int(CALL_WORK / (thin * self._work)))
        for start in range(0, draws, step):

            def advance_one(chain: int, start: int = start) -> None:
                into = out[chain, start : start + step]
                self._run(self._rngs[chain], self._states[chain], self._problem, thin, into)

            in_parallel(advance_one, range(CHAINS))
        return [out[:, :, s, :order, :order] for s, order in enumerate(self._problem.orders)]


def _watched(roots: Sequence[Floats], units: Floats) -> Floats:
    """Every log determinant and trace, (chain, draw, quantity), with the responses in `units`."""
    series = []
    for root in roots:
        squares = np.einsum("...ij,...ij->...i", root, root)
        series.append(np.log(np.einsum("...ii->...i", root)).sum(axis=-1))
        series.append((squares / np.resize(units, root.shape[-1]) ** 2).sum(axis=-1))
    return np.stack(series, axis=-1)


def by_gibbs(strata: Sequence[Stratum], rng: np.random.Generator, draws: int) -> Run:
    """Draw at least `draws` in equal chains, thinning further until they mix well."""
    chains, length, thin = _GibbsChains(strata, rng), -(-draws // CHAINS), 1
    chains.advance(1, WARM_UP)
    # In the residual's units, so that the user's choice of them cannot change the thinning.
    units = np.linalg.norm(strata[-1].root, axis=1)
    # A slow chain looks faster than it is in a short pilot, so the pilot is repeated as thinned.
    while thin < MOST_THIN:
        pilot = _watched(chains.advance(PILOT, thin), units)
        efficiency = ess_bulk(pilot).min() / (CHAINS * PILOT)
        thin = thinning_for(AIM, thin, efficiency)
        if efficiency > 0.1:
            break
    # R-hat and ESS mean little on chains shorter than the pilot.
    total = CHAINS * max(length, PILOT)
    least, most = LEAST * total, 1 + max(0.01, 30 / total)
    for attempts_left in (2, 1, 0):
        roots = chains.advance(total // CHAINS, thin)
        verdict = judge_series(
            _watched(roots, np.ones(1)), "gibbs", least_ess=least, most_rhat=most
        )
        if verdict.passed or not attempts_left:
            break
        thin = thinning_for(AIM, min(2 * thin, MOST_THIN), min(2 * verdict.ess / total, 1))
    kept = [np.moveaxis(root[:, :length].reshape(-1, *root.shape[2:]), 0, -1) for root in roots]
    return Run(kept, "gibbs", CHAINS, Diagnostics(verdict, thin=thin))

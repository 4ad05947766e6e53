"""Gibbs chains on the strata, for where rejection fails. `compiled.sweep` has the mathematics."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mmanova_ppl.analytic.chains import CHAINS
from mmanova_ppl.analytic.strata import Stratum, lower_root
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.threads import in_parallel, streams

# Roughly the multiplications in one compiled call, which cannot be interrupted.
CALL_WORK = 2e7


def gibbs_obstacle(strata: Sequence[Stratum]) -> str | None:
    """What the sweep cannot take, as a phrase."""
    if strata[-1].is_known:
        return "no residual"
    bound = strata[-1].bound
    if bound is not None and (bound.diagonal() <= 1e-7 * np.linalg.norm(bound, axis=1)).any():
        return "a singular known error"
    return next((f"`{each.name}` confined to a span" for each in strata if each.is_confined), None)


def padded(matrix: Floats, order: int) -> Floats:
    padded = np.zeros((order, order))
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded


class GibbsChains:
    sampler = "gibbs"

    def __init__(self, strata: Sequence[Stratum], rng: np.random.Generator) -> None:
        from mmanova_ppl.analytic.compiled.sweep import Problem

        count, order = len(strata), max(each.order for each in strata)
        members = np.array([np.isin(range(count), each.members) for each in strata])
        shared = np.array([members[holds].all(axis=0) for holds in members.T])
        loadings, inverses = np.zeros((2, count, count, order, order))
        for place, stratum in enumerate(strata):
            for member, loading in zip(stratum.members, stratum.loadings, strict=False):
                loadings[place, member] = padded(loading, order)
                inverses[place, member] = padded(np.linalg.pinv(loading), order)
        bound = strata[-1].bound
        self.problem = Problem(
            np.array([each.order for each in strata]),
            np.array([padded(each.root, order) for each in strata]),
            np.array([each.df + each.order + 1.0 for each in strata]),
            members,
            shared & ~np.eye(count, dtype=bool),
            loadings,
            inverses,
            np.zeros((0, 0)) if bound is None else np.ascontiguousarray(bound),
        )
        self.rngs, self._work = streams(rng, CHAINS), members.sum() * (order + 3) ** 3
        noise, start = strata[-1].root.T / np.sqrt(strata[-1].df), []
        for each in (*strata, strata[-1]):
            tiled = np.kron(np.eye(each.order // len(noise)), noise)
            start.append(padded(lower_root(each.root.T / np.sqrt(each.df), tiled), order))
        # Chains start apart, so that R-hat can see one that has not arrived.
        self.states = np.array(start) * np.exp(rng.normal(0, 0.5, (CHAINS, count + 1, 1, 1)))

    def fill(self, chain: int, chosen: slice, thin: int, out: Floats) -> None:
        from mmanova_ppl.analytic.compiled.sweep import run

        run(self.rngs[chain], self.states[chain], self.problem, thin, out[chain, chosen])

    def advance(self, draws: int, thin: int) -> dict[str | int, Floats]:
        out = np.zeros((CHAINS, draws, *self.problem.data.shape))
        step = max(1, int(CALL_WORK / (thin * self._work)))
        for chosen in (slice(start, start + step) for start in range(0, draws, step)):
            in_parallel(partial(self.fill, chosen=chosen, thin=thin, out=out), range(CHAINS))
        return {s: out[:, :, s, :order, :order] for s, order in enumerate(self.problem.orders)}

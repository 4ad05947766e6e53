"""Priors that are inverse-Wishart given hyperparameters θ, so that (14) holds given θ.

Before the restriction, M integrates out of θ's posterior. So a small chain on θ gives rejection a
new stratum for each proposal, and the proposals that are kept are a chain on the restricted
posterior. Where too few are kept, θ is drawn given M inside the Gibbs sweep.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mmanova_ppl.analytic import rejection
from mmanova_ppl.analytic.chains import CHAINS, WARM_UP
from mmanova_ppl.analytic.compiled import hierarchical as kernels
from mmanova_ppl.analytic.gibbs_chains import GibbsChains, padded
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.priors.hyperparameters import start
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_mean
from mmanova_ppl.support.threads import in_parallel, streams


def _estimates(stratum: Stratum) -> Floats:
    return np.ascontiguousarray(stratum.root / stratum.scales[:, None])


def _by_name(strata: Sequence[Stratum], thetas: Sequence[Floats]) -> dict[str | int, Floats]:
    return dict(zip((each.name for each in strata if each.mixture), thetas, strict=True))


class RejectionChains:
    """Chains on θ, followed by rejection, which is expected to keep `share` of its proposals."""

    sampler = "exact"

    def __init__(self, strata: Sequence[Stratum], rng: np.random.Generator) -> None:
        self._strata, self._rngs, self.share = strata, streams(rng, CHAINS), 1.0
        self._constants = {
            s: each.mixture.constants for s, each in enumerate(strata) if each.mixture
        }
        self._thetas = [[start(own, c) for c in self._constants.values()] for own in self._rngs]
        # Each θ takes steps in proportion to how slowly it mixed while warming up.
        self._paces = dict.fromkeys(self._constants, 1.0)
        walks = in_parallel(lambda chain: self._walk(chain, 2 * WARM_UP, 1), range(CHAINS))
        for place in self._paces:
            thetas = np.array([own[place][0][WARM_UP // 2 :] for own in walks])
            self._paces[place] = 1 / ess_mean(strata[place].mixture.reported(thetas)).min()
        self._paces = {s: pace / max(self._paces.values()) for s, pace in self._paces.items()}

    def _walk(self, chain: int, states: int, steps: int) -> dict[int, tuple[Floats, ...]]:
        """By place, the next `states` of θ, `steps` apart, with the stratum's root and df."""
        found: dict[int, tuple[Floats, ...]] = {}
        for (place, constants), theta in zip(
            self._constants.items(), self._thetas[chain], strict=True
        ):
            old, own = self._strata[place], int(np.ceil(steps * self._paces[place]))
            out = (
                np.empty((states, len(theta))),
                np.empty((states, *old.root.shape)),
                np.empty(states),
            )
            given = constants, _estimates(old), float(old.df), old.scales
            kernels.walk(self._rngs[chain], theta, *given, own, out)
            found[place] = out
        return found

    def _propose(self, chain: int, states: int, steps: int, each: int) -> list[Floats]:
        """Of `each` proposals at every state of θ, those kept: every root of G, then every θ."""
        strata, thetas = list(self._strata), []
        for place, out in self._walk(chain, states, steps).items():
            values, roots, dfs = (np.moveaxis(array, 0, -1).repeat(each, axis=-1) for array in out)
            strata[place] = replace(strata[place], root=roots, df=dfs)
            thetas.append(values)
        kept, found = rejection.propose(strata, self._rngs[chain], states * each)
        return [*found, *(values[:, kept] for values in thetas)]

    def count_kept(self, proposals: int) -> int:
        """A pilot of at least so many proposals."""
        states = min(proposals // CHAINS, 64)
        propose = partial(
            self._propose, states=states, steps=1, each=-(-proposals // CHAINS // states)
        )
        return sum(found[0].shape[-1] for found in in_parallel(propose, range(CHAINS)))

    def _advance(self, chain: int, draws: int, thin: int) -> list[Floats]:
        """Between two draws, θ takes about `thin` steps."""
        steps, each = max(1, round(thin * self.share)), max(1, round(1 / (thin * self.share)))
        parts, wanted = [], draws
        while wanted:
            proposals = min(1.05 * wanted / self.share + 2, rejection.at_a_time(self._strata))
            found = self._propose(
                chain, min(int(proposals / each), 20_000 // steps) + 1, steps, each
            )
            parts.append([values[..., :wanted] for values in found])
            wanted -= parts[-1][0].shape[-1]
        # The chain goes on from its last draw, and not from the proposals that were left over.
        self._thetas[chain] = [values[:, -1].copy() for values in parts[-1][len(self._strata) :]]
        return [
            np.moveaxis(np.concatenate(each, axis=-1), -1, 0) for each in zip(*parts, strict=True)
        ]

    def advance(self, draws: int, thin: int) -> dict[str | int, Floats]:
        chains = in_parallel(partial(self._advance, draws=draws, thin=thin), range(CHAINS))
        found, count = list(map(np.stack, zip(*chains, strict=True))), len(self._strata)
        return _by_name(self._strata, found[count:]) | dict(enumerate(found[:count]))


class MixedGibbsChains(GibbsChains):
    """The Gibbs chains, with θ among their variables."""

    def __init__(self, strata: Sequence[Stratum], rng: np.random.Generator) -> None:
        super().__init__(strata, rng)
        self._strata, order = strata, self.problem.data.shape[-1]
        mixed = {place: each for place, each in enumerate(strata) if each.mixture}
        constants = [each.mixture.constants for each in mixed.values()]
        thetas = [[start(own, each) for each in constants] for own in self.rngs]
        self._lengths = list(map(len, thetas[0]))
        self._thetas = np.array([[np.resize(t, max(self._lengths)) for t in own] for own in thetas])
        self._mixtures = kernels.Mixtures(
            np.column_stack([list(mixed), self._lengths, [each.shape for each in constants]]),
            np.array([np.resize(each, max(c.size for c in constants)) for each in constants]),
            np.array([padded(_estimates(each), order) for each in mixed.values()]),
            np.array([each.df for each in mixed.values()], float),
            np.array([np.resize(each.scales, order) for each in mixed.values()]),
        )

    def fill(self, chain: int, chosen: slice, thin: int, out: Floats) -> None:
        own = self.problem._replace(
            data=self.problem.data.copy(), counts=self.problem.counts.copy()
        )
        state = self.states[chain], self._thetas[chain]
        into = out[chain, chosen], self._drawn[chain, chosen]
        kernels.run(self.rngs[chain], state, own, self._mixtures, thin, into)

    def advance(self, draws: int, thin: int) -> dict[str | int, Floats]:
        self._drawn = np.empty((CHAINS, draws, *self._thetas.shape[1:]))
        roots = super().advance(draws, thin)
        thetas = [self._drawn[:, :, m, :length] for m, length in enumerate(self._lengths)]
        return roots | _by_name(self._strata, thetas)

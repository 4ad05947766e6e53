"""Many Metropolis chains on θ, which step side by side so that each call evaluates them all.

A step proposes all of θ, or one covariance's part of it, from `Proposal`: independently of where
the walker is, or nearby if too few such proposals would be kept. The kind of step is chosen at
random each time, so any number of them together are reversible.
"""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.marginal.mode import Density
from mmanova_ppl.marginal.proposal import Proposal
from mmanova_ppl.support.arrays import Booleans, Floats

WALKERS = 128
ACCEPTANCE = 0.3
# This share of steps is short, to bring back a walker that is far out in a tail.
SHORT_SHARE = 0.2
FIRST_ROUND, MOST_ROUNDS = 8, 8


def accepted(gain: Floats, rng: np.random.Generator) -> Booleans:
    """Metropolis's choice, for the log of each ratio. NaN is refused."""
    return gain > -rng.standard_exponential(len(gain))


def _autocorrelation_time(path: Floats) -> float:
    """The longest of any coordinate or its spread, from each walker's mean over the steps."""
    # Like the ranks that judge the draws, these do not let one far walker decide.
    series = np.concatenate([np.tanh(path / 1.5), np.tanh(path**2 / 4)], axis=2)
    between, whole = series.mean(axis=0).var(axis=0), series.var(axis=(0, 1))
    # A short path hides a long time, which this undoes if the correlation falls geometrically.
    share = float(np.clip((between / whole).max(), 0, 0.98))
    return max(len(path) * share / (1 - share**2), 1.0)


class Walkers:
    """`WALKERS` chains that follow one log density.

    Attributes:
        thetas: Where they are, (walker, coordinate).
        values: The density there.
        time: The steps that are worth one independent draw, as last measured.
    """

    def __init__(
        self,
        density: Density,
        proposal: Proposal,
        groups: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self.rng, self._groups, self.time = rng, [np.arange(proposal.size), *groups], 1.0
        self._steps = np.ones(len(self._groups))
        self._chances = np.r_[len(groups) or 1, np.ones(len(groups))] / (2 * len(groups) or 1)
        thetas, proposed = proposal.thetas(proposal.draw(2 * WALKERS, rng))
        values = density(thetas)
        # Those that the target favours, but no two the same.
        order = np.argsort(proposed - values - rng.gumbel(size=len(values)))
        chosen = np.resize(order[: max(np.isfinite(values).sum(), 1)], WALKERS)
        self.density, self.thetas, self.values = density, thetas[chosen], values[chosen]
        self._use(proposal)

    def _use(self, proposal: Proposal) -> None:
        self.proposal = proposal
        self._axes = [proposal.subspace(group) for group in self._groups]
        self.place(self.thetas, self.values)

    def place(self, thetas: Floats, values: Floats) -> None:
        self.thetas, self.values = thetas.copy(), values.copy()
        self._standard = self.proposal.standardised(thetas)
        self._proposed = self.proposal.thetas(self._standard)[1]

    def _step(self, kind: int) -> Booleans:
        rng = self.rng
        steps = self._steps[kind] * np.minimum(rng.random((WALKERS, 1)) / SHORT_SHARE, 1)
        standard = self.proposal.near(self._standard, self._axes[kind], steps, rng)
        thetas, proposed = self.proposal.thetas(standard)
        values = self.density(thetas)
        with np.errstate(invalid="ignore"):
            moved = accepted((values - proposed) - (self.values - self._proposed), rng)
        self._standard[moved], self._proposed[moved] = standard[moved], proposed[moved]
        self.thetas[moved], self.values[moved] = thetas[moved], values[moved]
        return moved

    def advance(self, steps: int) -> None:
        for kind in self.rng.choice(len(self._groups), steps, p=self._chances):
            self._step(kind)

    def _round(self, length: int) -> Floats:
        """Step and adapt the steps' lengths and chances. Returns the later places."""
        path, (jumps, tries) = [], np.zeros((2, len(self._groups)))
        for kind in self.rng.choice(len(self._groups), length, p=self._chances):
            before = self._standard.copy()
            rate = self._step(kind).mean()
            self._steps[kind] = np.clip(self._steps[kind] * np.exp(rate - ACCEPTANCE), 0.01, 1)
            jumps[kind] += ((self._standard - before) ** 2).sum()
            tries[kind] += 1
            path.append(self.thetas.copy())
        if tries[0] and tries[1:].any():
            whole, parts = jumps[0] / tries[0], jumps[1:].sum() / tries[1:].sum()
            share = np.clip(whole**2 / (whole**2 + parts**2 + 1e-300), 0.15, 0.85)
            self._chances[0], self._chances[1:] = share, (1 - share) / (len(self._groups) - 1)
        return np.array(path[length // 4 :])

    def tune(self, most_steps: int) -> None:
        """Refit the proposal to the walkers' paths, until a path is long enough to fit it well."""
        size, length = self.proposal.size, FIRST_ROUND
        for rounds in range(1, MOST_ROUNDS * bool(size) + 1):
            path = self._round(length)
            thetas = path.reshape(-1, size)
            standard = self.proposal.standardised(thetas) @ self.proposal.root.T
            self.time = _autocorrelation_time(standard.reshape(path.shape))
            effective = WALKERS * max(len(path) / self.time, 1)
            self._use(Proposal.fitted_to(thetas, effective))
            wanted = min(self.time * (4 + size / 4), most_steps)
            if rounds > 1 and length >= wanted:
                break
            length = int(np.clip(1.25 * wanted, length, min(2.5 * length, most_steps)))

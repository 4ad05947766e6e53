"""Judge whether the chains have converged."""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.draws import Draws
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk, ess_mean, ess_tail, rhat

MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 1e-3


@dataclass(frozen=True)
class Convergence:
    """The worst values over every covariance's criteria and every one-level term.

    `bulk` also covers every level of the other terms.
    """

    rhat: float
    bulk: float
    tail: float
    divergences: int
    iterations: int

    @property
    def diverges(self) -> bool:
        return self.divergences > MOST_DIVERGENT * self.iterations

    @property
    def faults(self) -> list[str]:
        """A phrase for each limit that is broken. NaN, from chains that never move, breaks it."""
        size = np.minimum(self.bulk, self.tail)
        phrases = {
            f"R-hat is {self.rhat:.3f} (limit {MOST_RHAT})": not self.rhat < MOST_RHAT,
            f"the effective sample size is {size:.0f} (least {LEAST_ESS})": not size > LEAST_ESS,
            f"{self.divergences:,} of {self.iterations:,} iterations diverged": self.diverges,
        }
        return [phrase for phrase, broken in phrases.items() if broken]


def _watched(draws: Draws) -> Floats:
    series = [
        values[:, :, 0] for values in draws.levels.values() if values.shape[2] == 1 and values.any()
    ]
    for population in (draws.superpopulation, draws.finite):
        ranks = np.array(population.ranks)
        series += [population.traces()[..., ranks > 0], population.totals()[..., ranks > 0]]
        series.append(population.log_determinants[..., ranks == population.variances().shape[-1]])
    return np.concatenate(series, axis=-1)


def _least_level_size(draws: Draws) -> float:
    """The least effective size of any level. Ranking thousands of levels would be too slow."""
    sizes = [
        ess_mean(values[:, :, start : start + 100]).ravel()
        for values in draws.levels.values()
        for start in range(0, values.shape[2], 100)
    ]
    # A level that is fixed at zero has none.
    return float(np.fmin.reduce(np.concatenate(sizes)))


def judge(draws: Draws) -> Convergence:
    watched, diverging = _watched(draws), draws.sample_stats["diverging"]
    return Convergence(
        float(rhat(watched).max()),
        float(np.minimum(ess_bulk(watched).min(), _least_level_size(draws))),
        float(ess_tail(watched).min()),
        int(diverging.sum()),
        diverging.size,
    )

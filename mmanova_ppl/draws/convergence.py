"""One rule for whether chains have converged, and for how much further to thin them."""

from dataclasses import replace

import numpy as np

from mmanova_ppl.draws.covariances import log_determinant_over
from mmanova_ppl.draws.record import LEAST_ESS, MOST_RHAT, Convergence, Draws
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk, ess_mean, ess_tail, rhat

__all__ = ["LEAST_ESS", "judge", "judge_series", "thinning_for", "watched"]

MOST_THIN = 2048
CHAINS = 4
# R-hat and effective sizes mean little on shorter chains.
SHORTEST_CHAIN = 150
# Effective draws for each draw kept: the least that passes, and how far above it thinning aims.
LEAST_EFFICIENCY, MARGIN = 0.25, 1.4
ENOUGH_ESS = 1000
MOST_ATTEMPTS = 4
# The least length of a chain that is drawn only to be verified.
FRESH_LENGTH = 500


def watched(draws: Draws) -> Floats:
    """Every criterion, one-level term, hyperparameter and covariance between a block's terms."""
    # What a response's formula lacks is zero in every draw.
    singles = (values[:, :, 0] for values in draws.levels.values() if values.shape[2] == 1)
    series = [values[..., values.any(axis=(0, 1))] for values in singles]
    for population in (draws.superpopulation, draws.finite):
        ranks = np.array(population.ranks)
        series.append(population.traces()[..., ranks > 0])
        # With one response, the three criteria rise and fall together.
        if (variances := population.variances()).shape[-1] > 1:
            regular = ranks == np.count_nonzero(variances[0, 0], axis=-1)
            series.append(population.totals()[..., ranks > 0])
            series.append(population.log_determinants[..., regular & (ranks > 0)])
    for values in draws.joint.values():
        served = values[0, 0].diagonal() > 0
        series.append(log_determinant_over(served, values, len(served))[..., None])
    return np.concatenate([*series, *draws.hyperparameters.values()], axis=-1)


def judge_series(
    series: Floats,
    sampler: str,
    *,
    least_ess: float = LEAST_ESS,
    most_rhat: float = MOST_RHAT,
    divergences: int = 0,
    level_ess: float = np.inf,
) -> Convergence:
    """The worst values over (chain, draw, quantity)."""
    return Convergence(
        float(rhat(series).max()),
        float(np.minimum(ess_bulk(series).min(), level_ess)),
        float(ess_tail(series).min()),
        divergences,
        series.shape[0] * series.shape[1],
        sampler,
        least_ess,
        most_rhat,
    )


def judge(draws: Draws, least_ess: float = LEAST_ESS) -> Convergence:
    """The worst values over all that is `watched`. `bulk` also covers every level that is kept."""
    # Ranking thousands of levels would be too slow.
    sizes = [ess_mean(values).ravel() for values in draws.levels.values()]
    return judge_series(
        watched(draws),
        draws.sampler,
        least_ess=least_ess,
        divergences=int(np.nansum(draws.sample_stats.get("diverging", 0))),
        # A level that is fixed at zero has no effective size.
        level_ess=float(np.fmin.reduce(np.concatenate(sizes))),
    )


def thinning_for(aim: float, thin: int, efficiency: float) -> int:
    """The thinning that gives `aim` effective draws a draw, if `thin` gave `efficiency`."""
    return int(np.clip(np.ceil(thin * aim / np.fmax(efficiency, 1e-9)), thin, MOST_THIN))


def efficiency_for(total: int) -> float:
    """The share of `total` draws that must be effective."""
    return float(np.clip(LEAST_ESS / total, LEAST_EFFICIENCY, 0.4))


def convergence_of(draws: Draws) -> Convergence:
    """The rule for a sampler that thins its chains until they pass."""
    total = draws.shape[0] * draws.shape[1]
    least_ess = min(efficiency_for(total) * total, ENOUGH_ESS)
    return replace(judge(draws, least_ess), most_rhat=max(MOST_RHAT, 1 + 30 / total))


def further_thinning(verdict: Convergence) -> int:
    """How many times the steps a draw should take, after a run that fell short."""
    return min(thinning_for(MARGIN * verdict.least_ess, 2, 2 * verdict.ess), 8)

"""Rank each true value among its posterior draws, and test whether the ranks are uniform."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mmanova_ppl.checks.agreement.curves import Curves
from mmanova_ppl.checks.agreement.quantile_tests import POWER, PROBABILITIES
from mmanova_ppl.checks.agreement.quantities import KEY_NAMES, Quantity, evenly
from mmanova_ppl.checks.agreement.reports import Calibration, describe
from mmanova_ppl.checks.study.runner import Outcome
from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import MmanovaError

# Each fit is thinned to this many draws, so that every tested probability is a whole rank.
KEPT = 199
FEWEST_REPLICATES = 100
# A fit is poor if neighbours among the kept draws are more correlated than this. An effective
# size from so few draws is too noisy to use. Too many poor fits leave the verdict open.
MOST_AUTOCORRELATION = 0.5
MOST_POOR = 0.05
LIKELIHOOD = "joint log likelihood"


def kept_places(chains: int, length: int) -> tuple[Integers, Integers]:
    """The chain and the draw of each one that is kept."""
    return np.divmod(np.linspace(0, chains * length - 1, KEPT).round().astype(int), length)


def entry_quantities(kind: str, name: str, values: np.ndarray, most: int) -> list[Quantity]:
    """`values` holds the truth and then the kept draws."""
    found = []
    for place in evenly(values[0].size, most):
        index = np.unravel_index(place, values.shape[1:])
        label = f"{name}[{', '.join(map(str, index))}]" if index else name
        own = values.reshape(len(values), -1)[:, place] * 1.0
        found.append(Quantity(kind, label, "value", (own[:1], own[1:])))
    return found


def ranked(
    quantities: Iterable[Quantity], converged: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """One replicate's result. Each quantity holds its true value, and then the kept draws."""
    found = sorted(quantities, key=lambda each: each.key)
    true = np.array([each.values[0].item() for each in found])
    drawn = np.stack([each.values[1].ravel() for each in found], axis=-1)
    if (undefined := np.isnan(drawn).any(axis=0) | np.isnan(true)).any():
        raise MmanovaError(
            f"A replicate gave NaN for {describe(found[int(undefined.argmax())].key)}. Check the "
            "sampler, and any `quantities`, on one data set first."
        )
    ties = (drawn == true).sum(axis=0)
    order = stats.rankdata(drawn, axis=0) - (KEPT + 1) / 2
    slow = (order[1:] * order[:-1]).sum(axis=0) > MOST_AUTOCORRELATION * (order**2).sum(axis=0)
    return {
        "keys": [each.key for each in found],
        "ranks": (drawn < true).sum(axis=0) + rng.integers(ties + 1),
        "tied": ties == KEPT,
        "poor": slow.any() or not converged,
    }


def judge(
    found: Outcome, false_alarm: float, engine: str, left_out: tuple[str, ...]
) -> Calibration:
    """Exact binomial limits on the ranks' ECDF, with Bonferroni over points and quantities."""
    varies = ~found["tied"].all(axis=0)
    ranks, replicates = found["ranks"][:, varies], len(found["ranks"])
    index = pd.MultiIndex.from_arrays(found["keys"][0, varies].T.tolist(), names=KEY_NAMES)
    grid = np.arange(KEPT + 2) / (KEPT + 1)
    below = np.array([np.searchsorted(np.sort(each), np.arange(KEPT + 2)) for each in ranks.T])
    counts = below[:, np.rint(PROBABILITIES * (KEPT + 1)).astype(int)]
    tail, binomial = false_alarm / 2 / counts.size, stats.binom(replicates, PROBABILITIES)
    chances = np.minimum(binomial.cdf(counts), binomial.sf(counts - 1))
    excess = stats.norm.isf(np.clip(chances, 1e-300, 0.5)) / stats.norm.isf(tail)
    differences = counts / replicates - PROBABILITIES
    low, high = (
        np.broadcast_to(edge / replicates - PROBABILITIES, counts.shape)
        for edge in (binomial.ppf(tail), binomial.isf(tail))
    )
    lines, point = np.arange(len(index)), excess.argmax(axis=1)
    shift = differences[lines, point]
    margin = stats.norm.ppf(POWER) / 2 / np.sqrt(replicates)
    columns = {
        "probability": PROBABILITIES[point],
        "share": counts[lines, point] / replicates,
        "shift": shift,
        "limit": np.abs(np.where(shift < 0, low[lines, point], high[lines, point])),
        "excess": excess[lines, point],
        "detectable": min(high[0, PROBABILITIES.size // 2] + margin, 1.0),
    }

    # Poor fits stay in: leaving them out would select the data sets, and so bend the ranks.
    poor = int(found["poor"].sum())
    sentence = f"{poor:,} of {replicates:,} fits mixed poorly or did not converge."
    reasons = [f"{sentence} Take more draws."] if poor > MOST_POOR * replicates else []
    failed = excess.max() > 1 and not reasons
    if replicates < FEWEST_REPLICATES and not failed:
        reasons.append(f"Too few replicates: {replicates}, where {FEWEST_REPLICATES} are needed.")
    return Calibration(
        "disagree" if failed else "inconclusive" if reasons else "agree",
        pd.DataFrame(columns, index),
        false_alarm,
        tuple(reasons),
        (f"{sentence} Their ranks are counted.",) if poor else (),
        Curves(grid, below / replicates - grid, PROBABILITIES, differences, low, high),
        engine,
        pd.DataFrame(ranks, columns=index),
        poor,
        left_out=left_out,
    )

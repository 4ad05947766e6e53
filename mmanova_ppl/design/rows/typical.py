"""The typical row's error, where known errors or weights make the rows differ.

The mean variance is ruled by one row that says nothing, and the mean precision by one that is
nearly exact. A median moves a step for each. So the typical value is a geometric mean in which a
row counts for less the further it lies from the result: Tukey's biweight, on the log scale.
"""

import numpy as np

from mmanova_ppl.support.arrays import Floats

# A value this many times the typical one, or this many times smaller, counts for nothing.
IGNORED_RATIO = 1000.0
# A variance, or a weight, this many times the typical one is out of the ordinary.
UNUSUAL_RATIO = 25.0
_MOST_STEPS, _TOLERANCE = 500, 1e-13


def _biweights(logs: Floats) -> Floats:
    return (1 - (logs / np.log(IGNORED_RATIO)) ** 2).clip(0) ** 2


def typical(values: Floats) -> float:
    """The typical one of the positive values, or zero if there is none. Equal values give it."""
    values = values[values > 0]
    if not len(values):
        return 0.0
    start = np.quantile(values, 0.5, method="lower")
    logs, centre = np.log(values) - np.log(start), 0.0
    for _ in range(_MOST_STEPS):
        centre += (step := np.average(logs - centre, weights=_biweights(logs - centre)))
        if abs(step) < _TOLERANCE:
            break
    return float(start * np.exp(centre))


def typical_covariance(known: Floats, rank: int) -> Floats:
    """The typical variances of (row, response, response), with the counted rows' mean correlation.

    Args:
        rank: That of the terms. Where most rows are exact, so is the typical one, unless the
            terms could fit them all: a prior on Σ_ε alone would then give no posterior.
    """
    variances = np.einsum("nii->ni", known)
    exact = (variances == 0).sum(axis=0) > max(len(known) / 2, rank)
    sizes = np.where(exact, 0.0, [typical(column) for column in variances.T])
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.nan_to_num(_biweights(np.log(variances / sizes)))
        loadings = np.nan_to_num(np.sqrt(counts / counts.sum(axis=0) * sizes / variances))
    return np.einsum("ni,nij,nj->ij", loadings, np.nan_to_num(known), loadings)


def stand_in(variances: Floats) -> float:
    """The known variance for a missing value: one that leaves the others' typical one alone."""
    return typical(variances) if 2 * np.count_nonzero(variances) >= len(variances) else 0.0


def capped(weights: Floats) -> Floats:
    """The weights as they count in a replication, which one nearly exact row would rule."""
    return np.minimum(weights, UNUSUAL_RATIO * typical(weights))

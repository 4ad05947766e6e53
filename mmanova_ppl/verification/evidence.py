"""From the terms of an identity to Student's t, by the means of consecutive batches of draws."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import stdtr, stdtrit

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.verification.identities import SPREAD, partner_weights

# A batch is to be worth this many independent draws, within the limits on their number.
EFFECTIVE_PER_BATCH = 6
FEWEST_BATCHES, MOST_BATCHES = 20, 80
# The normal's 95% point, and what the paired test's caution and curvature add to an error's size.
POWER, MARGIN = 1.645, 1.2


def batches_of(count: int, effective: float) -> list[slice]:
    number = int(np.clip(effective / EFFECTIVE_PER_BATCH, FEWEST_BATCHES, MOST_BATCHES))
    ends = np.linspace(0, count, number + 1).astype(int)
    return [slice(start, end) for start, end in pairwise(ends)]


@dataclass(frozen=True, eq=False)
class Evidence:
    """The tests of some moves.

    Attributes:
        t: (test, move). The tests are each φ alone, and then the first two with each hub.
        blur: (2, move): the standard error with which a shift of the leader would be measured,
            in its standard deviations, and the same for the log of its spread.
    """

    t: Floats
    blur: Floats
    freedom: int

    def p_values(self, multiplicity: Floats) -> Floats:
        """Each move's smallest, after Bonferroni's correction for each test. NaN if unknown."""
        return (2 * stdtr(self.freedom, -np.abs(self.t)) * multiplicity[:, None]).min(axis=0)

    def detectable(self, level: float) -> Floats:
        return MARGIN * (POWER - stdtrit(self.freedom, level / 2)) * self.blur


class Tally:
    """Gathers the terms of some moves a batch at a time, so that no batch need be kept."""

    def __init__(self, partners: np.ndarray | None) -> None:
        self._partners = partners
        self._means: list[Floats] = []
        self._count = 0
        self._squares: Floats | float = 0.0
        self._moments: Floats | float = 0.0

    def add(self, terms: Floats, leaders: Floats, hubs: Floats) -> None:
        count, first = terms.shape[1], terms[: SPREAD + 1]
        sums, squares = [terms.sum(axis=1)], [np.einsum("sdm,sdm->sm", terms, terms)]
        if self._partners is not None:
            weights = partner_weights(hubs).T
            sums += [weights @ each * self._partners.T for each in first]
            squares += [weights**2 @ each**2 for each in first]
        self._means.append(np.concatenate(sums) / count)
        self._squares = self._squares + np.concatenate(squares)
        # Tilting the density by one of these shifts the leader, or changes its spread.
        shift = np.clip(leaders, -3, 3)
        tilts = [shift, shift * shift][: len(first)]
        moments = [
            [h.sum(axis=0), np.einsum("dm,dm->m", h, h), np.einsum("dm,dm->m", h, term)]
            for h, term in zip(tilts, first, strict=True)
        ]
        self._moments = self._moments + np.array(moments)
        self._count += count

    def evidence(self, bounded: bool = False, least_time: float = 1.0) -> Evidence:
        """Set `bounded` if the terms are at most about one.

        Args:
            least_time: The fewest draws for which an unseen rare value would have lasted.
        """
        means, count = np.array(self._means), self._count
        mean, batches = means.mean(axis=0), len(means)
        centred = means - mean
        # What neighbouring batches still share is added, and never taken away.
        shared = np.maximum(np.einsum("btm,btm->tm", centred[1:], centred[:-1]), 0)
        variance = (np.einsum("btm,btm->tm", centred, centred) + 2 * shared) / (batches - 1)
        variance /= batches
        tilt, tilt_square, product = np.moveaxis(np.asarray(self._moments) / count, 1, 0)
        blur = np.full((2, means.shape[2]), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            response = np.abs(product - tilt * mean[: len(tilt)])
            deviation = np.sqrt(tilt_square - tilt**2) / np.sqrt([[1], [2]])[: len(tilt)]
            blur[: len(tilt)] = np.sqrt(variance[: len(tilt)]) * deviation / response
            blur[: len(tilt)][deviation < 1e-6] = np.nan
            if bounded:
                # Values too rare to have been seen could balance the mean. As in Bernstein's
                # inequality, this allows for them, and so for any skewness.
                time = count * variance / (self._squares / count - mean**2)
                time = np.fmax(np.where(time < count / batches, time, 1.0), least_time)
                variance = variance + 2 / 3 * np.abs(mean) * time / count
            t = np.where(mean == 0, 0.0, mean / np.sqrt(variance))
        return Evidence(t, blur, batches - 1)

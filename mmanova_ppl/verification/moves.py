"""The moves along which draws are tested, in coordinates u = (θ − centre) / spread.

Any move gives a valid test, so these are chosen for power alone. They are aimed with draws that
are not tested: many small errors of fitting would otherwise add up to a bias.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.verification.target import Variable

MOST_HUBS = 40
NORMAL_QUARTILES = 1.349
# A scatter follows its leader only if the pilot draws show that by this many standard errors.
PLAIN = 3.0


@dataclass(frozen=True, eq=False)
class Frame:
    """Where the draws lie.

    Attributes:
        hubs: The columns that get every test: those of the smallest variables, which are
            usually the ones that the others depend on.
        strides: The step of a discrete column, in its spreads. Zero for a continuous one.
    """

    centre: Floats
    spread: Floats
    hubs: Integers
    strides: Floats

    @classmethod
    def of(cls, variables: Sequence[Variable], pilot: Floats) -> "Frame":
        low, centre, high = np.quantile(pilot, [0.25, 0.5, 0.75], axis=0)
        spread, strides = (high - low) / NORMAL_QUARTILES, np.zeros(len(centre))
        spread[spread == 0] = 1.0
        hubs: list[int] = []
        by_size = sorted(variables, key=lambda each: len(each.columns))
        for place, variable in enumerate(by_size):
            own = variable.columns
            if variable.is_discrete:
                centre[own] = pilot[:, own].mean(axis=0)
                spread[own] = np.maximum(spread[own], 0.5)
                # An odd step can tell odd values from even ones.
                strides[own] = (2 * (spread[own] // 2) + 1) / spread[own]
            room = MOST_HUBS - len(hubs)
            # One that does not fit whole leaves room for those after it.
            count = len(own) if len(own) <= room else -(-room // (len(by_size) - place))
            hubs.extend(own[np.linspace(0, len(own) - 1, count).astype(int)])
        return cls(centre, spread, np.array(hubs, int), strides)

    def standard(self, points: Floats) -> Floats:
        return (points - self.centre) / self.spread

    def points(self, standard: Floats) -> Floats:
        return self.centre + self.spread * standard


class Moves:
    """Several moves of one kind.

    Attributes:
        leaders: For each move, the column that it is named after.
        leads: Whether that column moves at unit speed, so that φ may depend on it.
        carries: Whether other variables move too, so that a failure may be theirs.
        shapes: How many of the functions φ are tested.
        partners: (move, hub): where a move leaves a hub alone, so that φ may depend on that too.
        strides: Each move's step, if the moves are discrete.
    """

    leaders: Integers
    leads = True
    carries = False
    shapes: int
    partners: np.ndarray | None = None
    strides: Floats | None = None

    def scores(self, u: Floats, gradients: Floats) -> Floats:
        """(draw, move): v · ∇ log p + div v."""
        raise NotImplementedError

    def moved(self, u: Floats, move: int, step: float) -> tuple[Floats, float]:
        """Where a step leads, and the log of its Jacobian. The opposite step leads back."""
        raise NotImplementedError


class Axes(Moves):
    """One entry alone. This tests its distribution given all the others."""

    def __init__(self, frame: Frame, columns: Integers, are_hubs: bool) -> None:
        self.leaders, self.shapes = columns, 4 if are_hubs else 2
        if are_hubs:
            self.partners = columns[:, None] != frame.hubs
        if frame.strides[columns].any():
            self.strides = frame.strides[columns]

    def scores(self, u: Floats, gradients: Floats) -> Floats:
        return gradients[:, self.leaders]

    def moved(self, u: Floats, move: int, step: float) -> tuple[Floats, float]:
        moved = u.copy()
        moved[:, self.leaders[move]] += step
        return moved, 0.0


class Transfers(Axes):
    """From one count to its neighbour, which keeps a multinomial's total."""

    def __init__(self, frame: Frame, variable: Variable) -> None:
        super().__init__(frame, variable.columns, are_hubs=False)
        self.givers = np.roll(variable.columns.reshape(variable.shape), 1, axis=-1).ravel()
        self.rates = frame.spread[self.leaders] / frame.spread[self.givers]

    def moved(self, u: Floats, move: int, step: float) -> tuple[Floats, float]:
        moved = super().moved(u, move, step)[0]
        moved[:, self.givers[move]] -= step * self.rates[move]
        return moved, 0.0


class Slides(Moves):
    """One entry, with the others following their regressions on it.

    This tests its marginal distribution, even along a narrow ridge of collinear coefficients.
    """

    carries = True
    shapes = 4

    def __init__(self, frame: Frame, columns: Integers, pilot: Floats) -> None:
        self.leaders = columns
        # Whole draws are weighted, since clipping single entries would lead off the ridge.
        weighted = pilot[:, columns] / (1 + np.mean(pilot**2, axis=1, keepdims=True))
        slopes = weighted.T @ pilot / (weighted * pilot[:, columns]).sum(axis=0)[:, None]
        self.slopes = np.nan_to_num(slopes) * (frame.strides == 0)
        self.slopes[np.arange(len(columns)), columns] = 1.0

    def scores(self, u: Floats, gradients: Floats) -> Floats:
        return gradients @ self.slopes.T

    def moved(self, u: Floats, move: int, step: float) -> tuple[Floats, float]:
        return u + step * self.slopes[move], 0.0


class Funnels(Moves):
    """One entry, with other variables' scatter widening as it does in the draws.

    This tests a variance whose levels would otherwise hold it in place. Each column of a variable
    is stretched about its own mean, at its own rate.
    """

    carries = True
    shapes = 4

    def __init__(
        self, frame: Frame, columns: Integers, variables: Sequence[Variable], pilot: Floats
    ) -> None:
        self.frame = frame
        self.blocks = [each.columns.reshape(each.shape[0], -1) for each in variables]
        lead = pilot[:, columns] - pilot[:, columns].mean(axis=0)
        squares, rates = (lead**2).sum(axis=0)[:, None], []
        for block, scatter in zip(self.blocks, self._scatters(pilot), strict=True):
            sizes = np.log(np.mean(scatter**2, axis=1)) / 2
            rate, error = lead.T @ sizes / squares, sizes.std(axis=0) / np.sqrt(squares)
            is_plain = (np.abs(rate) > PLAIN * error) & ~np.isin(columns, block)[:, None]
            rates.append(np.where(is_plain, rate, 0.0))
        used = np.hstack(rates).any(axis=1)
        self.leaders, self.rates = columns[used], [each[used] for each in rates]

    def _scatters(self, u: Floats) -> Iterator[Floats]:
        for block in self.blocks:
            values = self.frame.centre[block] + self.frame.spread[block] * u[:, block]
            yield values - values.mean(axis=1, keepdims=True)

    def scores(self, u: Floats, gradients: Floats) -> Floats:
        scores = gradients[:, self.leaders]
        for block, rates, scatter in zip(self.blocks, self.rates, self._scatters(u), strict=True):
            stretch = (gradients[:, block] / self.frame.spread[block] * scatter).sum(axis=1)
            scores = scores + (stretch + len(block) - 1) @ rates.T
        return scores

    def moved(self, u: Floats, move: int, step: float) -> tuple[Floats, float]:
        moved, log_jacobian = u.copy(), 0.0
        moved[:, self.leaders[move]] += step
        for block, rates, scatter in zip(self.blocks, self.rates, self._scatters(u), strict=True):
            moved[:, block] += np.expm1(step * rates[move]) * scatter / self.frame.spread[block]
            log_jacobian += step * rates[move].sum() * (len(block) - 1)
        return moved, log_jacobian


class Together(Moves):
    """All of a variable's entries, shifted or stretched. Small errors that they share add up."""

    leads = False
    shapes = 1

    def __init__(self, frame: Frame, variables: Sequence[Variable], stretches: bool) -> None:
        self.stretches, self.columns = stretches, [each.columns for each in variables]
        self.leaders = np.array([own[0] for own in self.columns], int)
        self.partners = np.array([~np.isin(frame.hubs, own) for own in self.columns])

    def scores(self, u: Floats, gradients: Floats) -> Floats:
        each = gradients * u + 1 if self.stretches else gradients
        return np.column_stack([each[:, own[0] : own[-1] + 1].sum(axis=1) for own in self.columns])

    def moved(self, u: Floats, move: int, step: float) -> tuple[Floats, float]:
        moved, own = u.copy(), self.columns[move]
        moved[:, own] = u[:, own] * np.exp(step) if self.stretches else u[:, own] + step
        return moved, step * len(own) * self.stretches


def moves_for(variables: Sequence[Variable], frame: Frame, pilot: Floats) -> list[Moves]:
    """Every kind of move that these variables allow. `pilot` is in the frame's coordinates."""
    columns = np.arange(len(frame.centre))
    is_hub, is_discrete = np.isin(columns, frame.hubs), frame.strides > 0
    kinds: list[Moves] = [
        Axes(frame, columns[(is_hub == hub) & (is_discrete == discrete)], hub)
        for hub in (True, False)
        for discrete in (False, True)
    ]
    several = [each for each in variables if len(each.columns) > 1]
    kinds += [Transfers(frame, each) for each in several if each.is_discrete and each.is_joint]
    continuous = [each for each in several if not each.is_discrete]
    kinds += [Together(frame, continuous, stretches) for stretches in (False, True)]
    if (~is_discrete).sum() > 1:
        kinds.append(Slides(frame, columns[is_hub & ~is_discrete], pilot))
    if levels := [each for each in continuous if each.shape[0] > 1]:
        kinds.append(Funnels(frame, columns[is_hub & ~is_discrete], levels, pilot))
    return [each for each in kinds if len(each.leaders)]

"""Run the gradient test on every move, and the paired test on those that need it."""

from dataclasses import dataclass

import numpy as np

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.diagnostics import ess_bulk
from mmanova_ppl.verification.evidence import Evidence, Tally, batches_of
from mmanova_ppl.verification.identities import SPREAD, gradient_terms, paired_terms, typical_size
from mmanova_ppl.verification.moves import Frame, Moves
from mmanova_ppl.verification.target import Target

# A step is this many deviations of the density along its move, and at most one of the draws.
STEP = 1.5
WALL_PROBES, WALLED_SHARE = 100, 0.03
VALUES_AT_A_TIME = 1_000_000


@dataclass(frozen=True, eq=False)
class Screened:
    """One kind of move after the gradient test.

    Attributes:
        steps: How far the paired test would take each move.
        multiplicity: What each of a move's p-values is multiplied by.
    """

    moves: Moves
    evidence: Evidence
    steps: Floats
    multiplicity: Floats


class Trial:
    """Draws before the density. `points` is (chain, draw, column)."""

    def __init__(self, target: Target, frame: Frame, points: Floats) -> None:
        self.target, self.frame, self.chains = target, frame, points.shape[:2]
        self.points = points.reshape(-1, target.size)
        self.count = len(self.points)
        self.effective = self._effective(points[..., frame.hubs])
        self.values = np.full(self.count, np.nan)

    def _effective(self, series: Floats) -> float:
        # A constant has no effective size.
        return float(np.fmin.reduce(ess_bulk(series), axis=None, initial=self.count))

    def _standard(self, rows: slice) -> Floats:
        return np.nan_to_num(self.frame.standard(self.points[rows]), posinf=0.0, neginf=0.0)

    def screen(self, kinds: list[Moves]) -> list[Screened]:
        """The gradient test. It also fills `values`, the log density of each draw."""
        tallies = [Tally(each.partners) for each in kinds]
        deviations: list[list[Floats]] = [[] for _ in kinds]
        batches = batches_of(self.count, self.effective)
        group = max(VALUES_AT_A_TIME * len(batches) // self.points.size, 1)
        for first in range(0, len(batches), group):
            together = batches[first : first + group]
            start, end = together[0].start, together[-1].stop
            self.values[start:end], gradients = self.target.with_gradient(self.points[start:end])
            for rows in together:
                u, usable = self._standard(rows), np.isfinite(self.values[rows])[:, None]
                slopes = gradients[rows.start - start : rows.stop - start] * self.frame.spread
                slopes = np.where(usable, slopes, 0.0)
                for moves, tally, own in zip(kinds, tallies, deviations, strict=True):
                    scores, leaders = moves.scores(u, slopes), u[:, moves.leaders]
                    terms = gradient_terms(scores, leaders, moves.shapes) * usable
                    tally.add(terms, leaders, u[:, self.frame.hubs])
                    own.append(np.fmin(scores.std(axis=0), typical_size(scores)))
        return [
            Screened(moves, tally.evidence(), _steps(moves, own), _multiplicity(moves, kinds))
            for moves, tally, own in zip(kinds, tallies, deviations, strict=True)
        ]

    def step(self, screened: Screened, move: int) -> Evidence:
        """The paired test of one move."""
        moves, step = screened.moves, float(screened.steps[move])
        column, gains = moves.leaders[move], np.empty((2, self.count))
        length = max(VALUES_AT_A_TIME // self.target.size, 1)
        for start in range(0, self.count, length):
            rows = slice(start, start + length)
            u = self._standard(rows)
            for gain, signed in zip(gains, (step, -step), strict=True):
                moved, log_jacobian = moves.moved(u, move, signed)
                gain[rows] = self.target.log_density(self.frame.points(moved)) + log_jacobian
        usable = np.isfinite(self.values)
        up, down = np.where(usable, gains - self.values, -np.inf)[..., None]
        columns = np.r_[column, self.frame.hubs]
        u = (self.points[:, columns] - self.frame.centre[columns]) / self.frame.spread[columns]
        u = np.nan_to_num(u, posinf=0.0, neginf=0.0)
        terms = paired_terms(up, down, u[:, :1], step, moves.shapes)

        is_discrete = moves.strides is not None
        if not is_discrete:
            self.effective = min(self.effective, self._effective(u[:, 0].reshape(self.chains)))
        tally = Tally(None if moves.partners is None else moves.partners[[move]])
        for rows in batches_of(self.count, self.effective):
            tally.add(terms[:, rows], u[rows, :1], u[rows, 1:])
        return tally.evidence(True, self.count / self.effective if is_discrete else 1.0)

    def has_walls(self, rng: np.random.Generator) -> bool:
        """Whether the density often vanishes within a stone's throw of the draws."""
        near = self.points[rng.choice(np.flatnonzero(np.isfinite(self.values)), WALL_PROBES)]
        throws = rng.normal(0, 0.5, near.shape) * self.frame.spread * (self.frame.strides == 0)
        return bool(np.mean(~np.isfinite(self.target.log_density(near + throws))) > WALLED_SHARE)


def _steps(moves: Moves, deviations: list[Floats]) -> Floats:
    if moves.strides is not None:
        return moves.strides
    return np.fmin(STEP / np.median(deviations, axis=0), 1.0)


def _multiplicity(moves: Moves, kinds: list[Moves]) -> Floats:
    """Each kind of move has an equal share of the false alarms, and its partners half of that."""
    alone = np.full(moves.shapes, float(moves.shapes))
    if moves.partners is not None:
        pairs = min(moves.shapes, SPREAD + 1) * moves.partners.shape[1]
        alone = 2 * np.r_[alone, np.full(pairs, pairs)]
    return alone * len(moves.leaders) * len(kinds)

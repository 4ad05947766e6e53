"""Fit a chunk of points, on plain arrays."""

from dataclasses import dataclass
from enum import IntEnum
from math import prod

import numpy as np
from tqdm import tqdm

from mmanova_ppl.checks.refitting import Refitter
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.criteria import CRITERIA, POPULATIONS, PROBABILITIES, sorted_quantiles
from mmanova_ppl.results.sources import contributions, source_names
from mmanova_ppl.support.arrays import Floats, Integers

# Responses reduced together: few enough to stay in cache.
VALUES_AT_A_TIME = 1 << 17
# Beyond these, a range of values cannot be squared and summed in floating point.
SMALLEST, LARGEST = 1e-100, 1e100


class Flag(IntEnum):
    """The state of one point. Only the first and the last have results."""

    OK = 0
    MISSING = 1
    CONSTANT = 2
    UNBALANCED = 3
    SINGULAR = 4
    OUT_OF_RANGE = 5
    NOT_CONVERGED = 6


def flags_of(responses: Floats) -> Integers:
    """What the values of (point, row, response) show without a fit."""
    gaps = np.isnan(responses)
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = np.ptp(responses, axis=1)
    causes = {
        Flag.MISSING: np.any(gaps.all(axis=1), axis=1),
        Flag.UNBALANCED: gaps.any(axis=(1, 2)),
        Flag.CONSTANT: (ranges == 0).any(axis=1),
        Flag.OUT_OF_RANGE: ~((ranges > SMALLEST) & (ranges < LARGEST)).all(axis=1),
    }
    return np.select(list(causes.values()), list(causes), Flag.OK)


def criterion_series(draws: Draws) -> Floats:
    """Log determinant, total and trace of each Σ_b, then each S_b: (batch, 3, chain, draw)."""
    populations = [
        np.moveaxis(values, -1, 0)
        for each in (draws.superpopulation, draws.finite)
        for values in (each.log_determinants, each.totals(), each.traces())
    ]
    return np.concatenate([np.stack(populations[:3], axis=1), np.stack(populations[3:], axis=1)])


@dataclass(frozen=True, eq=False)
class PointFitter:
    """All that a worker needs to fit any chunk of a map.

    Attributes:
        n_inner: How many last axes of each array are a point's own: its rows, then any responses.
        population: That of the shares.
    """

    refitter: Refitter
    n_arrays: int
    n_inner: int
    n_rows: int
    draws: int
    seed: int
    population: str
    progress: bool | None

    def __call__(self, *inputs: np.ndarray) -> tuple[Floats, Floats, Integers]:
        """Criteria, shares and flags, from the responses' arrays and the points' positions."""
        design = self.refitter.design
        arrays = inputs[: self.n_arrays]
        shape = arrays[0].shape[: arrays[0].ndim - self.n_inner]
        positions = [np.broadcast_to(each, shape) for each in inputs[self.n_arrays :]]
        d, count, quantiles = len(design.responses), prod(shape), len(PROBABILITIES)
        batches = len(design.finite_names)
        criteria = np.full((count, len(POPULATIONS), batches, len(CRITERIA), quantiles), np.nan)
        shares = np.full((count, len(source_names(design)), d, quantiles), np.nan)
        flags = np.empty(count, np.int8)
        step = max(1, VALUES_AT_A_TIME // (self.n_rows * d))
        hidden = None if self.progress is None else not self.progress
        with tqdm(total=count, desc="points", disable=hidden) as bar:
            for start in range(0, count, step):
                group = slice(start, start + step)
                where = np.unravel_index(range(count)[group], shape)
                parts = [each[where].reshape(len(where[0]), self.n_rows, -1) for each in arrays]
                responses = np.concatenate(parts, axis=-1, dtype=float)
                if design.rows.positions is not None:
                    responses = responses[:, design.rows.positions]
                keys = np.column_stack([each[where] for each in positions])
                flags[group] = self._fit(responses, keys, criteria[group], shares[group])
                bar.update(len(keys))
        with np.errstate(over="ignore"):
            criteria[..., 0, :] = np.exp(criteria[..., 1, :])
        return (
            criteria.reshape(shape + criteria.shape[1:]),
            shares.reshape(shape + shares.shape[1:]),
            flags.reshape(shape),
        )

    def _fit(self, responses: Floats, keys: Integers, criteria: Floats, shares: Floats) -> Integers:
        """Fill in the results of the points that can be fitted, and return all flags."""
        flags = flags_of(responses)
        usable = np.flatnonzero(flags == Flag.OK)
        if not len(usable):
            return flags
        seeds = [np.random.SeedSequence(self.seed, spawn_key=key) for key in keys[usable]]
        rngs = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
        flags[usable] = Flag.SINGULAR
        for places, draws, converged in self.refitter.fit(responses[usable], rngs, self.draws):
            points = usable[places]
            criteria[points, ..., 1:, :], shares[points] = self._quantiles(draws)
            flags[points] = np.where(converged, Flag.OK, Flag.NOT_CONVERGED)
        return flags

    def _quantiles(self, draws: Draws) -> tuple[Floats, Floats]:
        """Those of the drawn criteria and of the shares, with a point for each chain."""
        design = self.refitter.design
        found = np.moveaxis(sorted_quantiles(criterion_series(draws)), 2, 0)
        superpopulation, finite = np.split(found, [len(design.super_names)], axis=1)
        criteria = np.stack([np.full_like(finite, np.nan), finite], axis=1)
        criteria[:, 0, list(map(design.finite_names.index, design.super_names))] = superpopulation
        parts = contributions(design, draws, self.population).values()
        stacked = np.stack([np.moveaxis(part, -1, 0) for part in parts])
        stacked /= stacked.sum(axis=0)
        return criteria, np.moveaxis(sorted_quantiles(stacked), 2, 0)

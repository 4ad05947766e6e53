"""Fit a chunk of points, on plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from math import prod

import numpy as np
from tqdm import tqdm

from mmanova_ppl.checks.refitting import Refitter
from mmanova_ppl.design.design import Design
from mmanova_ppl.maps.summaries import Summaries
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.heap import reusing_memory

# Responses that are read together: few enough to stay in cache.
VALUES_AT_A_TIME = 1 << 17
# Beyond these, a range of values cannot be squared and summed in floating point.
SMALLEST, LARGEST = 1e-100, 1e100
# The patterns of gaps whose designs a chunk remembers.
PATTERNS_KEPT = 32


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
    with np.errstate(invalid="ignore", over="ignore"):
        ranges = np.fmax.reduce(responses, axis=1) - np.fmin.reduce(responses, axis=1)
    causes = {
        Flag.MISSING: np.any(np.isnan(responses).all(axis=1), axis=1),
        Flag.CONSTANT: (ranges == 0).any(axis=1),
        Flag.OUT_OF_RANGE: ~((ranges > SMALLEST) & (ranges < LARGEST)).all(axis=1),
    }
    return np.select(list(causes.values()), list(causes), Flag.OK)


@dataclass(frozen=True, eq=False)
class PointFitter:
    """All that a worker needs to fit any chunk of a map.

    Attributes:
        whole: The refitter for points without gaps.
        summaries: Those of its design, which label the results.
        with_gaps: Gives the refitter for points that lack these (row, response) values.
        n_inner: How many last axes of each array are a point's own: its rows, then any responses.
    """

    whole: Refitter
    summaries: Summaries
    with_gaps: Callable[[Booleans], Refitter]
    n_arrays: int
    n_inner: int
    n_rows: int
    draws: int
    seed: int
    progress: bool | None

    def __call__(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        """The summaries, flags and gaps, from the responses and the points' positions."""
        design, arrays = self.whole.design, inputs[: self.n_arrays]
        shape = arrays[0].shape[: arrays[0].ndim - self.n_inner]
        positions = [np.broadcast_to(each, shape) for each in inputs[self.n_arrays :]]
        d, count = len(design.responses), prod(shape)
        results = self.summaries.blank(count)
        flags, gaps = np.empty(count, np.int8), np.empty(count, np.int32)
        refitter_for = lru_cache(PATTERNS_KEPT)(self._refitter_for)
        step = max(1, VALUES_AT_A_TIME // (self.n_rows * d))
        hidden = None if self.progress is None else not self.progress
        with reusing_memory(), tqdm(total=count, desc="points", disable=hidden) as bar:
            for group in (slice(start, start + step) for start in range(0, count, step)):
                where = np.unravel_index(range(count)[group], shape)
                parts = [each[where].reshape(len(where[0]), self.n_rows, -1) for each in arrays]
                responses = np.concatenate(parts, axis=-1, dtype=float)
                used = _fitted_rows(design, responses)
                flags[group], gaps[group] = flags_of(used), np.isnan(used).sum(axis=(1, 2))
                keys = np.column_stack([each[where] for each in positions])
                alike: dict[bytes, list[int]] = {}
                for point in np.flatnonzero(flags[group] == Flag.OK):
                    pattern = np.isnan(responses[point]).tobytes() if gaps[group][point] else b""
                    alike.setdefault(pattern, []).append(int(point))
                for pattern, chosen in alike.items():
                    own = {name: values[group] for name, values in results.items()}
                    fitting = refitter_for(pattern)
                    self._fit(fitting, np.array(chosen), responses, keys, own, flags[group])
                bar.update(len(keys))
        return tuple(
            each.reshape(shape + each.shape[1:]) for each in (*results.values(), flags, gaps)
        )

    def _refitter_for(self, pattern: bytes) -> tuple[Refitter, Summaries] | None:
        """None if the gaps leave no fit, other sources, or more to the prior than the map says."""
        if not pattern:
            return self.whole, self.summaries
        try:
            refitter = self.with_gaps(np.frombuffer(pattern, bool).reshape(self.n_rows, -1))
        except MmanovaError:
            return None
        summaries = replace(self.summaries, design=refitter.design)
        own, whole = summaries.labels, self.summaries.labels
        lost = _left_to_prior(refitter.design) - _left_to_prior(self.whole.design)
        alike = all({*own[dim]} <= {*whole[dim]} for dim in ("term", "batch"))
        return (refitter, summaries) if alike and not lost else None

    def _fit(
        self,
        fitting: tuple[Refitter, Summaries] | None,
        chosen: Integers,
        responses: Floats,
        keys: Integers,
        results: dict[str, Floats],
        flags: Integers,
    ) -> None:
        """Fill in the results of the `chosen` points, which have the same gaps."""
        flags[chosen] = Flag.UNBALANCED if fitting is None else Flag.SINGULAR
        if fitting is None:
            return
        refitter, summaries = fitting
        seeds = [np.random.SeedSequence(self.seed, spawn_key=key) for key in keys[chosen]]
        rngs = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
        tables = _fitted_rows(refitter.design, responses[chosen])
        for places, draws, converged in refitter.fit(tables, rngs, self.draws):
            own_seeds = [int(seeds[place].generate_state(1, np.uint64)[0]) for place in places]
            for name, values in summaries.of(draws, own_seeds, self.summaries).items():
                results[name][chosen[places]] = values
            flags[chosen[places]] = np.where(converged, Flag.OK, Flag.NOT_CONVERGED)


def _left_to_prior(design: Design) -> set[tuple[str, str, tuple[str, ...]]]:
    return {(each.name, each.part, each.responses) for each in design.unidentified}


def _fitted_rows(design: Design, responses: Floats) -> Floats:
    return responses if design.rows.positions is None else responses[:, design.rows.positions]

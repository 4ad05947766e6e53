"""Clocks, memory, effective draws, and the record of one ratio."""

import statistics
import subprocess
import tracemalloc
from dataclasses import dataclass
from time import perf_counter

from mmanova_ppl.support.diagnostics import ess_bulk


class Skipped(Exception):
    """A measurement needs something that this machine does not have."""


@dataclass(frozen=True)
class Ratio:
    """Our cost beside a baseline's. `most` bounds ours over it; `least` bounds it over ours."""

    work: str
    baseline: str
    ours: float
    theirs: float
    unit: str = "s"
    most: float | None = None
    least: float | None = None

    def row(self):
        ratio = self.ours / self.theirs
        if self.most is not None:
            shown, aim, met = f"{ratio:.2f}× its cost", f"≤ {self.most:g}×", ratio <= self.most
        else:
            shown, aim = f"{1 / ratio:.1f}× as fast", f"≥ {self.least:g}×"
            met = 1 / ratio >= self.least
        return {
            "work": self.work,
            "baseline": self.baseline,
            "ours": f"{self.ours:.3g} {self.unit}",
            "theirs": f"{self.theirs:.3g} {self.unit}",
            "ratio": shown,
            "aim": aim + ("" if met else ", **missed**"),
        }


def seconds(call):
    start = perf_counter()
    call()
    return perf_counter() - start


def in_turns(*calls, repeats=7):
    """Each call's median time, after an untimed round. They take turns, so drift hits all."""
    rounds = [[seconds(call) for call in calls] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_bytes(call):
    """The most memory that the call holds at once, NumPy's included."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, **options)


def effective_draws(fit):
    """The least bulk ESS over every batch's log determinant and trace."""
    return min(ess_bulk(fit.criterion(name).values).min() for name in ("log_determinant", "trace"))

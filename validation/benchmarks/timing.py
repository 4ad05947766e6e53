"""Clocks, memory, effective draws, and the record of one ratio."""

import math
import statistics
import subprocess
import tracemalloc
from dataclasses import dataclass
from time import perf_counter

import mmanova_ppl as mm
from mmanova_ppl.support.diagnostics import ess_bulk


class Skipped(Exception):
    """A measurement needs something that this machine does not have."""


@dataclass(frozen=True)
class Ratio:
    """Our cost beside a baseline's. `most` bounds ours over it; `least` bounds it over ours.

    Attributes:
        headline: The README's words for the work and the baseline, if it shows this line.
    """

    work: str
    baseline: str
    ours: float
    theirs: float
    unit: str = "s"
    most: float | None = None
    least: float | None = None
    headline: tuple[str, ...] = ()

    def row(self):
        ratio = self.ours / self.theirs
        if self.most is not None:
            shown, met = f"{ratio:.2f}× its cost", ratio <= self.most
            aim = f"≤ {self.most:g}×" if math.isfinite(self.most) else ""
        else:
            shown, met = f"{1 / ratio:.1f}× as fast", 1 / ratio >= self.least
            aim = f"≥ {self.least:g}×" if self.least else ""
        return {
            "work": self.work,
            "baseline": self.baseline,
            "ours": _amount(self.ours, self.unit),
            "theirs": _amount(self.theirs, self.unit),
            "ratio": shown,
            "aim": aim,
            "met": met,
            "headline": " / ".join(self.headline),
        }


def _amount(value, unit):
    return f"{float(f'{value:.3g}'):,g}\N{NO-BREAK SPACE}{unit}"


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


def cost_of_a_draw(formula, table, warm=False, **options):
    """Milliseconds for each effective draw of a whole fit. `warm` first loads its kernels."""
    if warm:
        mm.fit(formula, table, draws=100, rng=1, **options)
    start = perf_counter()
    fit = mm.fit(formula, table, rng=1, **options)
    return 1e3 * (perf_counter() - start) / effective_draws(fit)

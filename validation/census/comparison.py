"""The rule by which a posterior agrees with R's answer. The manual's census page states it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import mmanova_ppl as mm
from mmanova_ppl.support.arrays import Floats
from validation.census.examples import Example
from validation.census.quantities import Estimate, draws_by_name, estimates

# In R's standard errors: how far a coefficient's median may lie, and how narrow its spread may be.
FURTHEST, NARROWEST = 0.5, 0.85
# An optimiser stops near a boundary, and not on it.
NEAR_BOUNDARY = 1e-3


@dataclass(frozen=True)
class Finding:
    """One of R's estimates beside our 2.5, 50 and 97.5% points.

    Attributes:
        outcome: "agrees", "differs", "boundary", "not compared", or "absent" from our fit.
    """

    estimate: Estimate
    outcome: str
    low: float = np.nan
    median: float = np.nan
    high: float = np.nan

    @property
    def fails(self) -> bool:
        return self.outcome in ("differs", "absent")

    def __str__(self) -> str:
        ours = f"{self.median:.3g} ({self.low:.3g} to {self.high:.3g})"
        found = "absent" if self.outcome == "absent" else ours
        return f"{self.estimate.name} is {found}, and {self.estimate.value:.3g} in R"


def _is_on_boundary(estimate: Estimate, largest_deviation: float) -> bool:
    """REML and ML can give a deviation of zero or a correlation of one, which no interval holds."""
    if estimate.kind == "coef" or estimate.interval:
        return False
    gap = estimate.value / largest_deviation if estimate.kind == "sd" else 1 - abs(estimate.value)
    return gap < NEAR_BOUNDARY


def _agrees(estimate: Estimate, low: float, median: float, high: float) -> bool:
    if estimate.error is not None:
        is_near = abs(median - estimate.value) <= FURTHEST * estimate.error
        return is_near and (high - low) / 3.92 >= NARROWEST * estimate.error
    # MCMCglmm's answer is a posterior too, under another prior, so either interval may serve.
    in_theirs = estimate.interval and estimate.interval[0] <= median <= estimate.interval[1]
    return bool(in_theirs) or low <= estimate.value <= high


def judge(
    theirs: list[Estimate], ours: Mapping[str, Floats], not_compared: tuple[str, ...] = ()
) -> list[Finding]:
    """A finding for each of R's estimates. One that our fit lacks is a failure."""
    largest = max((each.value for each in theirs if each.kind == "sd"), default=1.0)
    findings = []
    for each in theirs:
        if each.name.startswith(not_compared):
            findings.append(Finding(each, "not compared"))
        elif each.name not in ours:
            findings.append(Finding(each, "absent"))
        else:
            low, median, high = np.quantile(ours[each.name], [0.025, 0.5, 0.975]).tolist()
            outcome = "agrees" if _agrees(each, low, median, high) else "differs"
            outcome = "boundary" if _is_on_boundary(each, largest) else outcome
            findings.append(Finding(each, outcome, low=low, median=median, high=high))
    return findings


def compare(example: Example, fit: mm.Fit) -> list[Finding]:
    call = example.call
    theirs = estimates(example.entry["estimates"], call)
    return judge(theirs, draws_by_name(fit, call), tuple(call.not_compared))

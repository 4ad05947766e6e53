"""The verdict on some draws against a density. It is plain data, so a fit can hold and save it."""

import textwrap
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING

from mmanova_ppl.support.errors import counted, listing
from mmanova_ppl.support.verdicts import Verdict

if TYPE_CHECKING:
    import pandas as pd

MOST_FINDINGS = 6
WEAK_SHIFT = 1.0
BLIND_SPOTS = (
    "It cannot see a mode that the draws never reach, wrong weights on modes that lie far apart, "
    "or a mistake that the model shares."
)


@dataclass(frozen=True)
class VariableCheck:
    """One free variable's part in a `Verification`. Sizes are in PyMC's unconstrained coordinates.

    Attributes:
        test: "gradient", or "paired" if steps from each draw were tested for some of its entries.
        p_value: The smallest of its tests, corrected for all the tests of every variable.
        finding: What is wrong, in words. Empty if it passed.
        detectable_shift: The shift in any one entry, in its standard deviations, that would be
            caught about 95% of the time. None if no shift would be.
        detectable_spread: The same for the log of an entry's standard deviation. None for a
            discrete variable.
    """

    name: str
    entries: int
    test: str
    p_value: float
    finding: str
    detectable_shift: float | None
    detectable_spread: float | None


@dataclass(frozen=True)
class FormulaCheck:
    """A formula for the log density, against the model's. They may differ only by a constant.

    Attributes:
        points: How many they were compared at: some of the draws, and points further out.
        gap: The range of their difference over those points.
        failed: The variables whose moves change the difference.
        finding: What is wrong, in words. Empty if it passed.
    """

    points: int
    gap: float
    failed: tuple[str, ...] = ()
    finding: str = ""

    def __str__(self) -> str:
        return self.finding or (
            f"`log_density` is the model's, up to a constant, at {self.points:,} points "
            f"(to within {self.gap:.0e})."
        )


@dataclass(frozen=True, repr=False)
class Verification(Verdict):
    """The result of `verify`. It is true only if the verdict is "agree".

    Attributes:
        verdict: "agree", "disagree" or "inconclusive".
        draws: How many were tested. Others served to aim the tests.
        effective_draws: How many independent ones they are worth, for the slowest entry seen.
        backend: What evaluated the density: "tape" or "pytensor".
        variables: Each free variable's result. Those that fail come first, the plainest leading.
        reasons: What decided the verdict, apart from the variables' own findings.
        notes: What was left out, and what else was checked.
        formula: The result for `log_density`, if one was given.
    """

    verdict: str
    false_alarm: float
    draws: int
    effective_draws: int
    backend: str
    variables: tuple[VariableCheck, ...] = ()
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    formula: FormulaCheck | None = None

    @property
    def failed(self) -> tuple[str, ...]:
        """The variables that fail. One wrong variable often takes its neighbours with it."""
        names = [each.name for each in self.variables if each.finding]
        return tuple(dict.fromkeys([*names, *(self.formula.failed if self.formula else ())]))

    @property
    def p_value(self) -> float:
        """The smallest of the variables' corrected p-values."""
        return min((each.p_value for each in self.variables), default=float("nan"))

    @property
    def detectable_shift(self) -> float:
        """The shift in any one entry, in its standard deviations, that would be caught."""
        shifts = [each.detectable_shift for each in self.variables]
        return max((each for each in shifts if each is not None), default=float("inf"))

    @property
    def table(self) -> "pd.DataFrame":
        """`variables` as a frame, with a line for each."""
        import pandas as pd

        columns = [each.name for each in fields(VariableCheck)]
        return pd.DataFrame(map(asdict, self.variables), columns=columns).set_index("name")

    def _power(self) -> str:
        judged = [each for each in self.variables if each.detectable_shift is not None]
        weak = [each for each in judged if (each.detectable_shift or 0) > WEAK_SHIFT]
        sentences = []
        if strong := [each for each in judged if each not in weak]:
            shift = max(each.detectable_shift or 0 for each in strong)
            spread = max(each.detectable_spread or 0 for each in strong)
            sentences.append(
                f"It would have caught a shift of {shift:.2g} standard deviations in any one entry"
                + f", or an error of {spread:.0%} in its spread" * bool(spread)
                + ", about 95% of the time."
            )
        if weak:
            sentences.append(
                f"It is weak on {listing(each.name for each in weak)}, where a shift could need "
                f"{self.detectable_shift:.2g} standard deviations. Take more draws."
            )
        return " ".join([*sentences, BLIND_SPOTS])

    def __repr__(self) -> str:
        findings = [f"{each.finding} (p = {each.p_value:.1g})." for each in self.variables
                    if each.finding]  # fmt: skip
        if (more := len(findings) - MOST_FINDINGS) > 0:
            findings[MOST_FINDINGS:] = [f"`table` has {counted(more, 'more failing variable')}."]
        sentences = [
            f"Verdict: {self.verdict} ({counted(self.draws, 'draw')} against the model's density, "
            f"at a false alarm rate of {100 * self.false_alarm:g}%)",
            *self.reasons,
            *findings,
            *([str(self.formula)] if self.formula else []),
            *([self._power()] if self else []),
            *self.notes,
        ]
        return "\n".join(textwrap.fill(each, 100, subsequent_indent="  ") for each in sentences)

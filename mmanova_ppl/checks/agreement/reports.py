"""What the checks return: a verdict, its evidence, and ways to show and keep them."""

import json
import os
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mmanova_ppl.checks.agreement.curves import Curves
from mmanova_ppl.checks.study.runner import check_count
from mmanova_ppl.results.display.text import printable, wrap
from mmanova_ppl.results.storage.writing import Content, csv_text, write_folder
from mmanova_ppl.support.verdicts import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mmanova_ppl.results.fit import Fit

LINES_SHOWN = 6


def describe(key: tuple[str, str, str]) -> str:
    """A line of a table in words: the trace of `model` (super)."""
    population, batch, quantity = key
    name = f"the {quantity.replace('log_', 'log ', 1) if '(' not in quantity else quantity}"
    kind = f" ({population})" * (population not in ("variable", "function", "dependence"))
    return f"{name} of `{batch}`{kind}" if batch else name


@dataclass(frozen=True, eq=False, repr=False)
class Report(Verdict):
    """What agreement and calibration share. It is true only if the verdict is "agree".

    Attributes:
        verdict: "agree", "disagree" or "inconclusive".
        table: One line for each quantity, at the `probability` where it came nearest to failing.
            `shift` is the ECDF difference there and `limit` is what chance allows. `excess`
            orders the lines, and is above one where a quantity fails.
        reasons: Why the verdict is "inconclusive".
        left_out: What was not compared, and why.
    """

    verdict: str
    table: pd.DataFrame
    false_alarm: float
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    curves: Curves
    left_out: tuple[str, ...] = field(default=(), kw_only=True)

    shown_columns: ClassVar[tuple[str, ...]]

    @property
    def worst(self) -> pd.Series:
        """The line with the largest excess. Its name is (population, batch, quantity)."""
        return self.table.iloc[int(self.table["excess"].argmax())]

    @property
    def detectable_shift(self) -> float:
        """The smallest shift at the median that would be caught 95% of the time, in any line."""
        return float(self.table["detectable"].max())

    def plot(self, panels: int = LINES_SHOWN) -> "Figure":
        """ECDF differences with their bands, for the quantities with the largest excess."""
        from matplotlib import pyplot

        check_count("panels", panels, 1)
        return self._draw(pyplot.figure(), panels)

    def _draw(self, figure: "Figure", panels: int) -> "Figure":
        from mmanova_ppl.checks.agreement.plots import plot_differences

        title = f"{self.verdict.capitalize()}: {self._subject()}"
        return plot_differences(figure, self.table, self.curves, panels, title, self._axis_labels())

    def write(self, directory: str | os.PathLike[str]) -> None:
        """Write verdict.txt, verdict.json, quantities.csv and ecdf.png into `directory`."""
        from matplotlib.figure import Figure

        worst = self.worst
        line = {name: value if np.isfinite(value) else None for name, value in worst.items()}
        record = {
            "verdict": self.verdict,
            "subject": self._subject(),
            "headline": self._headline(),
            "false_alarm": self.false_alarm,
            "detectable_shift": self.detectable_shift,
            "worst": dict(zip(self.table.index.names, worst.name, strict=True)) | line,
            "reasons": self.reasons,
            "left_out": self.left_out,
            "notes": self.notes,
        }
        text = "\n".join([str(self), *(f"Note: {note}" for note in self._further_notes())])
        figure = self._draw(Figure(), LINES_SHOWN)
        files: dict[str, Content] = {
            "verdict.txt": text + "\n",
            "verdict.json": json.dumps(record, indent=2) + "\n",
            "quantities.csv": csv_text(self.table.reset_index()),
            "ecdf.png": lambda stream: figure.savefig(stream, format="png", dpi=130),
        }
        write_folder(directory, files)

    def _headline(self) -> str:
        return f"Verdict: {self.verdict} ({self._subject()})"

    def _subject(self) -> str:
        raise NotImplementedError

    def _axis_labels(self) -> tuple[str, str]:
        raise NotImplementedError

    def _finding(self) -> str:
        raise NotImplementedError

    def _sentences(self) -> list[str]:
        failed, count = int((self.table["excess"] > 1).sum()), len(self.table)
        lines = [self._headline(), *self.reasons]
        lines.append(
            f"Beyond chance: {failed:,} of {count:,} quantities, at a false alarm rate of "
            f"{100 * self.false_alarm:g}% for all together."
        )
        lines.append(f"Worst: {describe(self.worst.name)}. {self._finding()}")
        lines.append(
            f"Detectable shift: {self.detectable_shift:.3f} in probability at the median of any "
            "quantity, 95% of the time."
        )
        return lines + [f"Left out: {each}" for each in self.left_out]

    def _further_notes(self) -> list[str]:
        return [note for note in self.notes if note not in self.left_out]

    def _top(self) -> pd.DataFrame:
        return self.table.nlargest(LINES_SHOWN, "excess")[list(self.shown_columns)]

    def __repr__(self) -> str:
        top = self._top().reset_index().to_string(index=False, float_format=_number)
        lines = [line for sentence in self._sentences() for line in wrap(sentence, indent=2)]
        return "\n".join([*lines, "", *map(printable, top.split("\n"))])

    def _repr_html_(self) -> str:
        headline, *rest = (_marked_up(line) for line in self._sentences())
        notes = "".join(f"<li>{_marked_up(note)}</li>" for note in self._further_notes())
        top = self._top().reset_index().to_html(index=False, float_format=_number, border=0)
        return (
            f"<div><p><strong>{headline}</strong></p><p>{'<br>'.join(rest)}</p>{top}"
            f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
        )


def _number(value: Any) -> str:
    return f"{value:.4g}" if abs(value) >= 1 else f"{value:.3g}"


def _marked_up(text: str) -> str:
    parts = escape(text).split("`")
    return "".join(f"<code>{part}</code>" if at % 2 else part for at, part in enumerate(parts))


@dataclass(frozen=True, eq=False, repr=False)
class Agreement(Report):
    """The result of `agreement` and `validate`.

    In `table`, `a` and `b` are each side's own quantile, and `shift` is a's ECDF less b's. It is
    negative where a's values are the larger.

    Attributes:
        labels: The names of a and b.
        fits: The sides that were fits.
        ran: What made each side, in words.
    """

    labels: tuple[str, str]
    fits: tuple["Fit", ...]
    ran: tuple[str, str] = ("given draws", "given draws")

    shown_columns = ("probability", "a", "b", "shift", "limit")

    def _subject(self) -> str:
        return " against ".join(self.labels)

    def _headline(self) -> str:
        return f"{super()._headline()}: {self.ran[0]}, against {self.ran[1]}."

    def _axis_labels(self) -> tuple[str, str]:
        return "Quantile of the pooled draws", f"ECDF of {' less ECDF of '.join(self.labels)}"

    def _finding(self) -> str:
        worst, (first, second) = self.worst, self.labels
        return (
            f"It is {'smaller' if worst['shift'] > 0 else 'larger'} in `{first}` than in "
            f"`{second}`: {_number(worst['a'])} against {_number(worst['b'])} at the "
            f"{100 * worst['probability']:g}% point. That is a shift of {abs(worst['shift']):.3f} "
            f"in probability, where chance allows {worst['limit']:.3f}."
        )

    def _top(self) -> pd.DataFrame:
        return super()._top().rename(columns=dict(zip("ab", self.labels, strict=True)))


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Report):
    """The result of `calibrate`.

    In `table`, `share` is how often the true value lay below the posterior's quantile at
    `probability`, and `shift` is the difference of the two. It is positive where the posterior
    is too high.

    Attributes:
        engine: The name of what was checked.
        ranks: The true value's rank among the kept draws, for each replicate and quantity.
        poor_fits: How many fits mixed poorly or did not converge.
    """

    engine: str
    ranks: pd.DataFrame
    poor_fits: int

    shown_columns = ("probability", "share", "shift", "limit")

    def _subject(self) -> str:
        return f"{self.engine} against {len(self.ranks):,} simulated truths"

    def _axis_labels(self) -> tuple[str, str]:
        return "Rank of the true value among the draws", "ECDF of the ranks less uniform"

    def _finding(self) -> str:
        worst = self.worst
        return (
            f"The truth lay below the posterior's {100 * worst['probability']:g}% point in "
            f"{worst['share']:.1%} of replicates. That is a shift of {abs(worst['shift']):.3f} "
            f"in probability, where chance allows {worst['limit']:.3f}."
        )

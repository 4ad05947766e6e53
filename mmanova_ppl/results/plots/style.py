"""What the figures share: colours that survive grey, literal text, and panels."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mmanova_ppl.design.design import Design
from mmanova_ppl.results.display.text import printable
from mmanova_ppl.results.marks import PRIOR_SIGN, SINGULAR_SIGN, Mark, size_legend
from mmanova_ppl.results.points import read_points
from mmanova_ppl.results.predict.new_rows import fitted_column
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice, unknown

# Safe for colour-blind readers, and in an order that alternates dark and light.
COLOURS = ("#004488", "#D17C00", "#000000", "#4AA3D8", "#BB5566", "#009E73", "#888888")
DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
FONT = 9
WIDTH = 7.2
MOST_DEFAULT_RESPONSES = 6


def pick(choices: Sequence[Any], position: int) -> Any:
    return choices[position % len(choices)]


def literal(text: object, width: int = 28, lines: int = 3) -> str:
    """A user's text, wrapped, which matplotlib will neither typeset nor hide."""
    pieces = textwrap.wrap(
        printable(str(text)).replace(":", ":\t"), width, expand_tabs=False, replace_whitespace=False
    )
    pieces = [piece.replace("\t", "") for piece in pieces]
    if len(pieces) > lines:
        # Long names often differ only at the end.
        pieces = [*pieces[: lines - 1], "…" + pieces[-1]]
    wrapped = "\n".join(pieces).replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def height_of(labels: Sequence[str], least: float) -> float:
    """Inches for rows with these labels."""
    lines = max(label.count("\n") + 1 for label in labels)
    return len(labels) * max(least, 0.15 * lines + 0.06)


def populations_of(population: str) -> tuple[str, ...]:
    check_choice("population", population, ("super", "finite", "both"))
    return ("super", "finite") if population == "both" else (population,)


def positions_of(kind: str, chosen: str | Sequence[str], known: Sequence[str]) -> list[int]:
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    if not names:
        raise MmanovaError(f"No {kind} was chosen. Name at least one.")
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return [list(known).index(name) for name in names]


def shown_responses(
    chosen: str | Sequence[str] | None, known: Sequence[str], most: int = MOST_DEFAULT_RESPONSES
) -> tuple[list[int], list[str]]:
    """The responses to draw, and a note if some were left out unasked."""
    if chosen is not None:
        return positions_of("response", chosen, known), []
    count = min(len(known), most)
    left_out = [f"The first {count} of {len(known):,} responses."] * (count < len(known))
    return list(range(count)), left_out


def points_along(design: Design, along: str | Mapping[str, Any], count: int) -> dict[str, Floats]:
    """The values in `along`, in order of the first, or `count` over a covariate's fitted range."""
    if isinstance(along, str):
        read_points(design, {along: 0})
        values = fitted_column(design, along)
        along = {along: np.linspace(values.min(), values.max(), count)}
    points = read_points(design, along)
    first = next(iter(points.values()))
    if np.ptp(first) == 0:
        raise MmanovaError("The first covariate of `along` is the axis, so give it several values.")
    return {name: values[np.argsort(first)] for name, values in points.items()}


@dataclass(frozen=True)
class Panels:
    """The axes of one plot. `figure` is None if they are the caller's."""

    axes: list[Axes]
    columns: int
    figure: Figure | None

    def finish(
        self,
        key: Sequence[tuple[Artist, str]] = (),
        notes: Sequence[str] = (),
        columns: int = 3,
        corner: Any = "best",
    ) -> Any:
        """Add the notes below, and the legend in a `corner` of the caller's axes or above our own.

        Returns the one Axes, or an array of several.
        """
        if notes and self.figure is None:
            last = self.axes[-1]
            width = max(int(16 * last.bbox.width / last.figure.dpi), 30)
            text = "\n".join(literal(note, width, 8) for note in notes)
            below: Any = {"xycoords": (last.transAxes, last.xaxis.label), "va": "top"}
            last.annotate(text, (0, 0), (0, -4), textcoords="offset points", size=FONT - 1, **below)
        options: dict[str, Any] = {"fontsize": FONT - 1, "handlelength": 2.6}
        if key and self.figure is None:
            self.axes[-1].legend(*zip(*key, strict=True), loc=corner, edgecolor="none", **options)
        elif key and self.figure is not None:
            legend = self.figure.legend(
                *zip(*key, strict=True),
                loc="outside upper center",
                ncols=columns,
                frameon=False,
                **options,
            )
            self._grow(legend)
        if notes and self.figure is not None:
            width = int(16 * self.figure.get_figwidth())
            text = "\n".join(literal(note, width, 6) for note in notes)
            self._grow(self.figure.supxlabel(text, x=0.01, ha="left", fontsize=FONT - 1))
        return self.axes[0] if len(self.axes) == 1 else np.array(self.axes, dtype=object)

    def _grow(self, artist: Artist) -> None:
        assert self.figure is not None
        extra = artist.get_window_extent().height / self.figure.dpi
        self.figure.set_figheight(self.figure.get_figheight() + extra)


def make_panels(
    ax: Any, count: int, height: float, most_columns: int = 3, width: float = WIDTH
) -> Panels:
    """The caller's axes, or a grid in a new or empty figure, with rows of `height` inches."""
    if ax is not None and not isinstance(ax, Figure):
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
            raise MmanovaError(f"This plot has {count} panels, so `ax` must hold {count} axes.")
        panels = Panels(axes, np.shape(ax)[-1] if np.ndim(ax) else 1, None)
    else:
        rows = math.ceil(count / most_columns)
        columns = math.ceil(count / rows)
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure()
        ax.set_size_inches(width, height * rows)
        ax.set_layout_engine("constrained", hspace=0.08)
        panels = Panels([ax.add_subplot(rows, columns, i + 1) for i in range(count)], columns, ax)
    for axis in panels.axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=FONT - 1)
        axis.set_axisbelow(True)
        for text in (axis.xaxis.label, axis.yaxis.label):
            text.set_fontsize(FONT)
    return panels


def label_rows(panels: Panels, labels: Sequence[str]) -> None:
    """One row for each label, from the top, named on the left-most panels."""
    for position, axis in enumerate(panels.axes):
        axis.set_yticks(range(len(labels)), labels, fontsize=FONT)
        axis.set_ylim(len(labels) - 0.5, -0.5)
        axis.tick_params(axis="y", length=0, labelleft=position % panels.columns == 0)
        axis.spines["left"].set_visible(False)
        axis.grid(axis="x", color="0.88", linewidth=0.5)
        for row in range(0, len(labels), 2):
            axis.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)


def draw_interval(
    axis: Axes, points: Floats, y: float, colour: str, *, hollow: bool = False, dashed: bool = False
) -> None:
    """The 95% interval thin, the 50% interval thick, and a tick at the median."""
    common: dict[str, Any] = {"color": colour, "solid_capstyle": "butt"}
    style = (0, (2, 1.5)) if dashed else "-"
    axis.plot(points[[0, 4]], [y, y], linewidth=1.1, linestyle=style, gid="95%", **common)
    axis.plot(points[[1, 3]], [y, y], linewidth=4.6, gid="50%", **common)
    if hollow:
        axis.plot(points[[1, 3]], [y, y], linewidth=2.4, color="white", solid_capstyle="butt")
    axis.plot(points[2], y, marker="|", markersize=8.5, markeredgewidth=1.3, gid="median", **common)


def mark_notes(marks: Sequence[Mark]) -> list[str]:
    """What the signs of these marks mean."""
    notes = [f"{PRIOR_SIGN} Rests on the prior."] * any(mark.prior_dependent for mark in marks)
    notes += [note.replace("`", "") for note in size_legend(marks)]
    return notes + [f"{SINGULAR_SIGN} Singular."] * any(mark.singular for mark in marks)

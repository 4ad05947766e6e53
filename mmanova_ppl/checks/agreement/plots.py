"""ECDF differences inside the bands that chance allows."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mmanova_ppl.checks.agreement.curves import Curves
from mmanova_ppl.results.plots.style import COLOURS, FONT, literal, make_panels

INSIDE, OUTSIDE = COLOURS[:2]


def plot_differences(
    figure: Figure,
    table: pd.DataFrame,
    curves: Curves,
    count: int,
    title: str,
    labels: tuple[str, str],
) -> Figure:
    """One panel for each of the worst quantities. Only the marked points are tested."""
    lines = np.argsort(-table["excess"].to_numpy(), kind="stable")[:count]
    panels = make_panels(figure, len(lines), 1.9)
    figure.set_figheight(figure.get_figheight() + 1)
    for axes, line in zip(panels.axes, lines, strict=True):
        points, differences = curves.points, curves.differences[line]
        low, high = curves.low[line], curves.high[line]
        outside = (differences < low) | (differences > high)
        axes.fill_between([0, *points, 1], np.pad(low, 1), np.pad(high, 1), color="0.88", lw=0)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.plot(curves.grid, curves.curves[line], color=INSIDE, linewidth=1.1)
        axes.plot(points[~outside], differences[~outside], "o", color=INSIDE, markersize=3.5)
        axes.plot(points[outside], differences[outside], "X", color=OUTSIDE, markersize=7)
        population, batch, quantity = table.index[line]
        names = [f"{batch} ({population})", quantity] if batch else [quantity]
        axes.set_title("\n".join(literal(name, 32, 2) for name in names), size=FONT)
        axes.set_xticks([0, 0.25, 0.5, 0.75, 1], ["0", "", "0.5", "", "1"])
        axes.set_xlim(0, 1)
    key = "Grey: what chance allows. Dots: tested points. Crosses: points that fail."
    heading = f"{title}, worst {len(lines)} of {len(table):,} quantities"
    figure.suptitle(literal(heading, 90), size=FONT + 1)
    figure.supxlabel(f"{labels[0]}\n{key}", size=FONT)
    figure.supylabel(literal(labels[1], 50), size=FONT)
    return figure

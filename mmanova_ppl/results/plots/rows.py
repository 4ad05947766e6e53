"""The fitted rows themselves, and their errors against the model's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.special import ndtri

from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.points import read_points
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.adequacy import paired_errors
from mmanova_ppl.results.predict.new_levels import members
from mmanova_ppl.results.predict.new_rows import fitted_column
from mmanova_ppl.support.arrays import Floats, Seed

MOST_RANKS = 200


def plot_data(
    fit: Posterior,
    along: str,
    *,
    by: str | None = None,
    responses: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the responses along a covariate, a line for each combination of the factors.

    Args:
        by: The factor that sets each line's colour and dashes.
        responses: By default, the first six.
    """
    design = fit.design
    read_points(design, {along: 0})
    x = fitted_column(design, along)
    chosen, notes = style.shown_responses(responses, design.responses)
    if by is not None:
        style.positions_of("factor", by, list(design.rows.codes))
    codes = np.zeros(len(x), dtype=int) if by is None else design.rows.codes[by]
    cells = [cell[np.argsort(x[cell])] for cell in members(design.rows.groupings, len(x))]
    colours = [style.pick(style.COLOURS, codes[cell[0]]) for cell in cells]
    dashes = [style.pick(style.DASHES, codes[cell[0]]) for cell in cells]
    panels = style.make_panels(ax, len(chosen), 3.0, width=style.WIDTH if chosen[1:] else 5.2)
    for axis, response in zip(panels.axes, chosen, strict=True):
        values = design.rows.responses[response] * design.scales[response] + design.row_offsets
        points = np.column_stack([x, values])
        lines = [points[cell] for cell in cells]
        axis.add_collection(
            LineCollection(lines, colors=colours, linestyles=dashes, linewidths=0.8)
        )
        lone = [i for i, cell in enumerate(cells) if len(cell) == 1]
        if lone:
            dots = np.concatenate([lines[i] for i in lone])
            axis.scatter(dots[:, 0], dots[:, 1], s=6, c=[colours[i] for i in lone])
        axis.autoscale_view()
        axis.locator_params(axis="x", nbins=5)
        axis.set(xlabel=style.literal(along), ylabel=style.literal(design.responses[response]))
    key: list[tuple[Artist, str]] = [
        (
            Line2D([], [], color=style.pick(style.COLOURS, i), ls=style.pick(style.DASHES, i)),
            style.literal(label, 20),
        )
        for i, label in enumerate(design.factors[by].labels[: codes.max() + 1] if by else ())
    ]
    return panels.finish(key, notes, columns=4)


def _ordered(errors: Floats, ranks: np.ndarray) -> Floats:
    """Some order statistics of (sample, row), in units of each sample's root mean square."""
    return np.sort(errors, axis=1)[:, ranks] / np.sqrt((errors**2).mean(axis=1, keepdims=True))


def plot_predictive_check(
    fit: Posterior,
    *,
    responses: str | Sequence[str] | None = None,
    draws: int | None = 400,
    rng: Seed = None,
    ax: Any = None,
) -> Any:
    """Draw the ordered errors against normal quantiles, over the band of replicated tables.

    Args:
        responses: By default, the first six.
    """
    chosen, notes = style.shown_responses(responses, fit.design.responses)
    present = [~np.isnan(fit.design.rows.responses[response]) for response in chosen]
    normal = [ndtri((np.arange(each.sum()) + 0.5) / each.sum()) for each in present]
    # Evenly spaced quantiles keep every point of the tails.
    ranks = [np.unique(np.searchsorted(q, np.linspace(q[0], q[-1], MOST_RANKS))) for q in normal]
    blocks = [
        [
            np.stack([_ordered(errors[:, rows, response], kept) for errors in pair])
            for response, rows, kept in zip(chosen, present, ranks, strict=True)
        ]
        for _, *pair in paired_errors(fit.design, fit.draws, draws, rng)
    ]
    panels = style.make_panels(ax, len(chosen), 2.7, width=style.WIDTH if chosen[1:] else 4.6)
    for position, axis in enumerate(panels.axes):
        realised, replicated = np.concatenate([block[position] for block in blocks], axis=1)
        x = normal[position][ranks[position]]
        band = quantiles(replicated[None], (0.025, 0.975)).T
        axis.fill_between(x, band[0], band[1], color="0.8", linewidth=0)
        axis.plot(x, np.median(realised, axis=0), ".", color=style.COLOURS[0], markersize=3.5)
        axis.set_title(style.literal(fit.design.responses[chosen[position]]), fontsize=style.FONT)
        axis.set_xlabel("Normal quantile")
        axis.set_ylabel("Standardised error" if position % panels.columns == 0 else "")
    key: list[tuple[Artist, str]] = [
        (Line2D([], [], color=style.COLOURS[0], marker=".", linestyle="none"), "this table"),
        (Patch(color="0.8"), "95% of replicates, point by point"),
    ]
    return panels.finish(key, notes)

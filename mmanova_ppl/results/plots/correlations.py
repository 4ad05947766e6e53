"""The correlations between the responses, within each source."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mmanova_ppl.results.covariances import check_any
from mmanova_ppl.results.display.spreads import estimated_correlations
from mmanova_ppl.results.display.wording import ranked_names
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

# Up to this many responses, each pair has a panel of intervals.
MOST_PAIRED = 3
MOST_NUMBERED = 8
MOST_DEFAULT_RESPONSES = 24


def _intervals(points: Mapping[str, Floats], names: list[str], ax: Any) -> style.Panels:
    pairs = list(zip(*np.triu_indices(len(names), 1), strict=True))
    height = style.height_of(list(points), 0.26) + 0.85
    panels = style.make_panels(ax, len(pairs), height, width=style.WIDTH if pairs[1:] else 5.2)
    for axis, (i, j) in zip(panels.axes, pairs, strict=True):
        for row, own in enumerate(points.values()):
            style.draw_interval(axis, own[i, j], row, style.COLOURS[0])
        axis.axvline(0, color="0.4", linewidth=0.6, zorder=1)
        axis.set(xlim=(-1.05, 1.05), xlabel="Correlation")
        axis.set_title(style.literal(f"{names[i]} with {names[j]}", 24), fontsize=style.FONT)
    style.label_rows(panels, list(points))
    return panels


def _squares(points: Mapping[str, Floats], names: list[str], ax: Any) -> style.Panels:
    width = style.WIDTH if len(points) > 1 else 4.6
    panels = style.make_panels(ax, len(points), 3.3, most_columns=2, width=width)
    labels, places = [style.literal(name, 16, 1) for name in names], range(len(names) - 1)
    size = min(style.FONT - 1, 150 / len(names))
    rows, columns = np.tril_indices(len(names), -1)
    for axis, (title, own) in zip(panels.axes, points.items(), strict=True):
        medians = np.where(np.tri(len(names), k=-1), own[..., 2], np.nan)
        # A mesh stays sharp in a vector file, where an image is blurred.
        mesh = axis.pcolormesh(
            places, places, medians[1:, :-1], cmap="RdBu_r", vmin=-1, vmax=1, shading="nearest"
        )
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            low, middle, high = own[i, j, ::2]
            if np.isnan(middle):
                continue
            colour = "white" if abs(middle) > 0.65 else "black"
            if len(names) <= MOST_NUMBERED:
                text = f"{middle:z.2f}" if low * high > 0 else f"({middle:z.2f})"
                axis.text(j, i - 1, text, ha="center", va="center", size=size - 1, color=colour)
            elif low * high <= 0:
                axis.plot(j, i - 1, marker=".", markersize=2.5, color=colour)
        axis.set_xticks(places, labels[:-1], rotation=90, fontsize=size)
        axis.set_yticks(places, labels[1:], fontsize=size)
        axis.set(aspect="equal", ylim=(len(places) - 0.5, -0.5))
        axis.tick_params(length=0)
        axis.spines[:].set_visible(False)
        axis.set_title(title, fontsize=style.FONT)
    key = axis.inset_axes((1.04, 0.2, 0.04, 0.6))
    axis.figure.colorbar(mesh, cax=key, ticks=[-1, 0, 1]).ax.tick_params(labelsize=style.FONT - 1)
    return panels


def plot_correlations(
    fit: Posterior,
    *,
    batches: str | Sequence[str] | None = None,
    responses: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the superpopulation's correlations between the responses.

    Two or three responses get intervals, with a panel for each pair. More get a square of
    coloured medians for each batch. Correlations that the prior fixes are left out.

    Args:
        batches: By default all, largest first.
        responses: By default, the first 24.
    """
    chosen, notes = style.shown_responses(responses, fit.design.responses, MOST_DEFAULT_RESPONSES)
    if not chosen[1:]:
        raise MmanovaError("A correlation needs two responses. Fit or name more than one.")
    check_any(fit.design.super_names, "super")
    if not (found := estimated_correlations(fit, chosen)):
        raise MmanovaError(
            "This model estimates no correlation of these responses. See `fit.correlations()`."
        )
    order = [name for name in ranked_names(fit) if name in found]
    if batches is not None:
        order = [order[place] for place in style.positions_of("batch", batches, order)]
    marks = marks_of(fit, "super")
    points = {f"{style.literal(n)} {marks[n].signs}".rstrip(): found[n] for n in order}
    names, key = [fit.design.responses[place] for place in chosen], "Superpopulation."
    if len(names) > MOST_PAIRED:
        sign = "Brackets mark" if len(names) <= MOST_NUMBERED else "A dot marks"
        key += f" Medians. {sign} a 95% interval that holds zero."
    panels = (_squares if len(names) > MOST_PAIRED else _intervals)(points, names, ax)
    return panels.finish(notes=[key, *style.mark_notes([marks[n] for n in order]), *notes])

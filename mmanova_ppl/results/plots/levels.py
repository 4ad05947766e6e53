"""A term's levels with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.labels import shown_labels, shown_levels, term_with_levels
from mmanova_ppl.results.levels import level_notes
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.names import joined

MOST_LABELLED = 50


def plot_levels(
    fit: Posterior, batch: str, *, responses: str | Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Draw each level's 95% and 50% intervals and median, with a panel for each response.

    Levels are in order of the first response. More than 50 go without labels, and each panel
    then has its own order.

    Args:
        responses: By default, the first six.
    """
    term = term_with_levels(fit.design, fit.draws, batch)
    chosen, notes = style.shown_responses(responses, fit.design.responses)
    # A response whose formula lacks the term has no levels to show.
    served = np.flatnonzero(fit.design.served(term.name)).tolist()
    chosen = [place for place in chosen if place in served] or served[:1]
    points = quantiles(shown_levels(fit.design, fit.draws, term)[..., chosen])
    order = np.argsort(-points[:, 0, 2], kind="stable")
    names = joined(shown_labels(fit.design, term)) if term.factors else [term.name]
    labelled = len(names) <= MOST_LABELLED
    labels = [style.literal(names[i], 32, 2) for i in order[:MOST_LABELLED]]
    height = style.height_of(labels, 0.19) + 0.7 if labelled else 3.6
    panels = style.make_panels(ax, len(chosen), height, width=style.WIDTH if chosen[1:] else 5.2)
    colour = style.COLOURS[0]
    for column, axis in enumerate(panels.axes):
        if labelled:
            for row, own in enumerate(points[order, column]):
                style.draw_interval(axis, own, row, colour)
        else:
            ranked = points[np.argsort(points[:, column, 2]), column].T
            ranks = np.arange(1, len(names) + 1)
            axis.hlines(ranks, ranked[0], ranked[4], color="#A9C4E0", linewidth=0.6)
            axis.hlines(ranks, ranked[1], ranked[3], color="#4F81B8", linewidth=1.0)
            axis.plot(ranked[2], ranks, color="k", linewidth=0.9)
        if term.factors:
            axis.axvline(0, color="0.4", linewidth=0.6, zorder=1)
        unit = f" per unit of {term.covariate}" if term.covariate else ""
        axis.set_xlabel(style.literal(fit.design.responses[chosen[column]] + unit, 26, 4))
        axis.xaxis.set_major_locator(MaxNLocator(3 if chosen[2:] else 5))
    if labelled:
        style.label_rows(panels, labels)
    panels.axes[0].set_ylabel(style.literal(term.name + ("" if labelled else ", by rank"), 36, 2))
    mark = marks_of(fit, "super").get(term.source)
    notes += (
        [mark.sentence.replace("`", "")] if mark and (mark.prior_dependent or mark.singular) else []
    )
    return panels.finish(notes=notes + [n.replace("`", "") for n in level_notes(fit.design, term)])

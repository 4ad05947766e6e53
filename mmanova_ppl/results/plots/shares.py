"""Shares of variance by term, and variances and shares stacked along a covariate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mmanova_ppl.results.criteria import POPULATION_TITLES, quantiles
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import Mark, marks_of
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.points import At
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import as_shares, contributions, contributions_at, curve_groups
from mmanova_ppl.support.arrays import Floats

# Neighbours differ in lightness, and fills that are alike in grey differ in hatching.
FILLS = ("#4F81B8", "#F2C464", "#3FA98A", "#C9E4F5", "#C9798A")
HATCHES = ("", "", "////", "....", "\\\\\\\\", "xxxx", "----", "oo", "||||", "++", "//")
# A boundary above a thinner band than this gets no bars: they would repeat the one below.
THINNEST_BAND = 0.03
POINTS = 41


def _marks(fit: Posterior, population: str, at: At = None) -> dict[str, Mark]:
    """What the prior does to each source. A share owes nothing to a determinant."""
    return {name: replace(m, rank=m.dimension) for name, m in marks_of(fit, population, at).items()}


def _label(name: str, marks: list[Mark | None]) -> str:
    signs = dict.fromkeys("".join(mark.signs for mark in marks if mark))
    return f"{style.literal(name)} {''.join(signs)}".rstrip()


def _responses_and_notes(
    fit: Posterior, population: str, responses: str | Sequence[str] | None, at: At = None
) -> tuple[list[int], list[str]]:
    chosen, notes = style.shown_responses(responses, fit.design.responses)
    resting = style.mark_notes(list(_marks(fit, population, at).values()))
    return chosen, [f"{POPULATION_TITLES[population].capitalize()}.", *resting, *notes]


def _by_term(fit: Posterior, population: str, chosen: list[int], notes: list[str], ax: Any) -> Any:
    parts = {
        name: each[..., chosen]
        for name, each in contributions(fit.design, fit.draws, population).items()
    }
    points = quantiles(as_shares(parts))
    order = np.argsort(-points[..., 2].mean(axis=1), kind="stable")
    names, marks = [list(parts)[i] for i in order], _marks(fit, population)
    resting = [name for name, mark in marks.items() if mark.prior_dependent]
    labels = [_label(name, [marks.get(name)]) for name in names]
    width = style.WIDTH if chosen[1:] else 5.2
    panels = style.make_panels(ax, len(chosen), style.height_of(labels, 0.24) + 0.85, width=width)
    for column, axis in enumerate(panels.axes):
        for row, own in enumerate(points[order, column]):
            axis.barh(row, own[2], 0.5, color=FILLS[3], linewidth=0)
            style.draw_interval(axis, own, row, style.COLOURS[0], dashed=names[row] in resting)
        axis.set_xlim(-0.03, 1.03)
        axis.set_xticks([0, 0.5, 1] if chosen[2:] else [0, 0.25, 0.5, 0.75, 1])
        axis.xaxis.set_major_formatter(PercentFormatter(1))
        axis.set_title(style.literal(fit.design.responses[chosen[column]], 22), fontsize=style.FONT)
        axis.set_xlabel("Share of variance")
    style.label_rows(panels, labels)
    return panels.finish(notes=notes)


def _stack(axis: Axes, x: Floats, tops: Floats, looks: list[dict[str, Any]], bars: int) -> None:
    """Fill beneath running totals, (chain, draw, point, source), with bars on the first `bars`."""
    # Medians of the running total stack without a gap, which medians of the parts would not.
    low, middle, high = np.moveaxis(quantiles(tops)[..., ::2], -1, 0)
    bottom = np.zeros(len(x))
    for top, look in zip(middle.T, looks, strict=True):
        axis.fill_between(x, bottom, top, edgecolor="0.15", linewidth=0.6, **look)
        bottom = top
    bands = np.diff(middle[:, :bars], axis=1, prepend=0).max(axis=0) / middle.max()
    for place, term in enumerate(np.flatnonzero(bands > THINNEST_BAND).tolist()):
        # Staggered, so that neighbouring boundaries' bars do not cover each other.
        stride = max(len(x) // 4, 1)
        at = slice((3 * place + 2) % stride, None, stride)
        centre = middle[at, term]
        reach = [centre - low[at, term], high[at, term] - centre]
        axis.errorbar(x[at], centre, reach, fmt="none", color="k", linewidth=0.8, capsize=1.8)
    axis.set_xlim(x[0], x[-1])
    axis.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))


def _stacked(
    fit: Posterior,
    population: str,
    along: Any,
    responses: str | Sequence[str] | None,
    ax: Any,
    absolute: bool,
) -> Any:
    points = style.points_along(fit.design, along, POINTS)
    chosen, notes = _responses_and_notes(fit, population, responses, points)
    covariate, x = next(iter(points.items()))
    parts = contributions_at(fit.design, fit.draws, population, points, chosen)
    totals = np.stack(list(parts.values()), axis=-1).cumsum(axis=-1)
    each = 2 if absolute else 1
    width = style.WIDTH if chosen[1:] or absolute else 5.2
    panels = style.make_panels(ax, each * len(chosen), 2.9, 2 if absolute else 3, width)
    looks: list[dict[str, Any]] = [
        {"facecolor": style.pick(FILLS, i), "hatch": style.pick(HATCHES, i)}
        for i in range(len(parts))
    ]
    looks[-1] = {"facecolor": "0.97"}
    for place, axis in enumerate(panels.axes):
        tops = totals[..., place // each, :]
        if absolute and place % 2 == 0:
            _stack(axis, x, tops, looks, len(parts))
            # With few levels an interval reaches so far that it would flatten the medians.
            highest = np.median(tops[..., -1], axis=(0, 1)).max()
            axis.set(ylim=(0, min(axis.get_ylim()[1], 2 * highest)), ylabel="Variance")
        else:
            _stack(axis, x, tops / tops[..., -1:], looks, len(parts) - 1)
            named = absolute or place % panels.columns == 0
            axis.set(ylim=(0, 1), ylabel="Share of variance" * named)
            axis.yaxis.set_major_formatter(PercentFormatter(1))
        axis.set_xlabel(style.literal(covariate))
        response = fit.design.responses[chosen[place // each]]
        axis.set_title(style.literal(response), fontsize=style.FONT)
    marks, groups = _marks(fit, population, points), curve_groups(fit.design)
    key: list[tuple[Artist, str]] = [
        (
            Patch(edgecolor="0.15", linewidth=0.6, **look),
            _label(name, [marks.get(n) for n in (name, *(t.source for t in groups.get(name, ())))]),
        )
        for name, look in zip(parts, looks, strict=True)
    ]
    notes[0] += " Bars are 95% intervals of the boundaries."
    notes += unit_notes(fit.design) * absolute
    roomy = max(map(len, parts)) < 18 and width == style.WIDTH
    return panels.finish(key, notes, columns=4 if roomy else 3)


def plot_shares(
    fit: Posterior,
    population: str = "finite",
    *,
    along: str | Mapping[str, Any] | None = None,
    responses: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each term's share of each response's variance, with a panel for each response.

    Args:
        along: A covariate, or `{covariate: values}`, for shares stacked along it, as in Hawkins
            and Sutton's plot. A factor's levels and slopes then count as one source.
        responses: By default, the first six.
    """
    if along is None:
        return _by_term(fit, population, *_responses_and_notes(fit, population, responses), ax)
    return _stacked(fit, population, along, responses, ax, absolute=False)


def plot_variances(
    fit: Posterior,
    along: str | Mapping[str, Any],
    population: str = "finite",
    *,
    responses: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the sources' variances stacked along a covariate, and their shares beside them.

    A share can fall while its variance grows, which the shares alone would hide.

    Args:
        along: A covariate, or `{covariate: values}`.
        responses: By default, the first six. Each takes two panels.
    """
    return _stacked(fit, population, along, responses, ax, absolute=True)

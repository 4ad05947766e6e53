"""Covariance draws as ellipses of one standard deviation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.covariances import check_any, reported
from mmanova_ppl.results.criteria import POPULATION_TITLES
from mmanova_ppl.results.display.wording import (
    SLOPE_SIGN,
    contribution_notes,
    percent,
    ranked_names,
)
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import contribution_scales
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice

ORDERED = (0.025, 0.5, 0.975)
ORDER_DASHES: tuple[Any, ...] = (":", "-", "--")
MOST_ELLIPSES = 1000
# Panels share their limits unless that would shrink one to less than this part of its frame.
SMALLEST_SHARED = 1 / 10


def _plane(fit: Posterior, responses: str | Sequence[str] | None) -> tuple[Floats, list[str]]:
    """Two directions, (response, 2), and their names."""
    known = fit.design.responses
    if len(known) < 2:
        raise MmanovaError("Ellipses need two responses. For one, use `plot_intervals`.")
    if responses is None and len(known) == 2:
        responses = known
    if responses is not None and not isinstance(responses, str):
        chosen = style.positions_of("response", responses, known)
        if len(set(chosen)) != 2 or len(chosen) != 2:
            raise MmanovaError('`responses` must name two different responses, or be "principal".')
        return np.eye(len(known))[:, chosen], [style.literal(known[i], 24) for i in chosen]
    check_choice("responses", responses or "principal", ("principal",))
    scales = contribution_scales(fit.design)
    finite, groups = reported(fit.design, fit.draws, "finite"), fit.design.residual.groups
    weights = [scales.get(n, 1.0) * (n == RESIDUAL or n not in groups) for n in finite.names]
    total = np.tensordot(weights, finite.matrices().mean(axis=(0, 1)), 1)
    values, vectors = np.linalg.eigh(total)
    plane = vectors[:, :-3:-1]
    plane = plane * np.sign(plane[np.abs(plane).argmax(axis=0), [0, 1]])
    return plane, [f"Component {i} ({percent(values[-i] / values.sum())})" for i in (1, 2)]


def _outlines(matrices: Floats) -> Floats:
    """(ellipse, point, 2) from (ellipse, 2, 2). A singular matrix gives a line."""
    spread = np.sqrt(np.einsum("nii->ni", matrices))
    product = np.maximum(spread.prod(axis=1), np.finfo(float).tiny)
    lag = np.arccos(np.clip(matrices[:, 0, 1] / product, -1, 1))
    angles = np.linspace(0, 2 * np.pi, 73)[None, :, None] + np.outer(lag, [0.5, -0.5])[:, None]
    return spread[:, None] * np.cos(angles)


def _chosen_draws(fit: Posterior, population: str, batch: str, plane: Floats, which: str) -> Floats:
    covariances = reported(fit.design, fit.draws, population)
    position = covariances.names.index(batch)
    projected = (plane.T @ covariances.matrices()[:, :, position] @ plane).reshape(-1, 2, 2)
    if which == "all":
        return projected[:: -(-len(projected) // MOST_ELLIPSES)]
    rank = covariances.ranks[position]
    if rank == len(plane):
        size = covariances.log_determinants[:, :, position].ravel()
    else:
        # Every determinant is zero, so the order is that of the ellipses as drawn.
        is_line = rank < 2 or not projected[0].diagonal().all()
        size = np.einsum("nii->n", projected) if is_line else np.linalg.slogdet(projected)[1]
    return projected[np.argsort(size)[np.rint(np.array(ORDERED) * (len(size) - 1)).astype(int)]]


def _draw(axis: Axes, outlines: Floats, colour: str, marker: str, which: str) -> None:
    if which == "all":
        alpha = min(max(25 / len(outlines), 0.04), 0.6)
        lines = LineCollection(list(outlines), colors=colour, linewidths=0.5, alpha=alpha)
        lines.set_rasterized(True)
        axis.add_collection(lines)
        outlines, dashes = np.median(outlines, axis=0, keepdims=True), ORDER_DASHES[1:2]
    else:
        dashes = ORDER_DASHES
    for outline, dash in zip(outlines, dashes, strict=True):
        (line,) = axis.plot(*outline.T, color=colour, linestyle=dash, linewidth=0.9)
        if dash == "-":
            line.set(linewidth=1.4, marker=marker, markevery=18, markersize=5, mec="w", mew=0.4)


def _limit(axes: list[Axes], reaches: Floats) -> bool:
    """Set symmetric limits from each panel's (panel, 2) reach. Returns whether they are shared."""
    widest = reaches.max(axis=0)
    # A batch has no reach along a response whose formula lacks it.
    widest = np.where(widest > 0, widest, 1)
    reaches = np.where(reaches > 0, reaches, widest)
    shared = bool((reaches / widest).min() > SMALLEST_SHARED)
    if shared:
        reaches = np.broadcast_to(widest, reaches.shape)
    for axis, (x, y) in zip(axes, 1.08 * reaches, strict=True):
        axis.set(xlim=(-x, x), ylim=(-y, y))
        for side in (axis.xaxis, axis.yaxis):
            side.set_major_locator(MaxNLocator(4, steps=[1, 2, 5], symmetric=True))
        axis.grid(color="0.92", linewidth=0.5)
    return shared


def plot_ellipses(
    fit: Posterior,
    population: str = "finite",
    *,
    responses: str | Sequence[str] | None = None,
    batches: Sequence[str] | None = None,
    which: str = "quantiles",
    ax: Any = None,
) -> Any:
    """Draw each batch's covariance as ellipses of one standard deviation, a panel for each.

    Args:
        population: "super", "finite" or "both".
        responses: Two names, or "principal" for the first two principal components of all
            batches together. That is the default for more than two responses.
        which: "quantiles" for the 2.5, 50 and 97.5% draws in order of determinant, or "all"
            for up to 1,000 draws beneath their median outline.
        ax: One Axes for each batch, or a single one on which to overlay them all.
    """
    check_choice("which", which, ("quantiles", "all"))
    marks = {each: marks_of(fit, each) for each in style.populations_of(population)}
    rows = [name for name in ranked_names(fit) if any(name in each for each in marks.values())]
    check_any(rows)
    plane, names = _plane(fit, responses)
    if batches is not None:
        rows = [rows[position] for position in style.positions_of("batch", batches, rows)]
    scales = contribution_scales(fit.design)
    shown = [each[name] for name in rows for each in marks.values() if name in each]
    outlines = [
        _outlines(_chosen_draws(fit, m.population, m.batch, plane, which) * scales.get(m.batch, 1))
        for m in shown
    ]

    overlay = isinstance(ax, Axes)
    titles = {name: style.literal(name, 26) + f" {SLOPE_SIGN}" * (name in scales) for name in rows}
    height = (
        2.0 + 0.15 * max(title.count("\n") for title in titles.values()) + 0.7 * (len(rows) < 4)
    )
    count = 1 if overlay else len(rows)
    panels = style.make_panels(ax, count, height, width=min(style.WIDTH, 0.6 + 2.8 * count))
    reaches = np.zeros((count, 2))
    key: dict[str, Artist] = {}
    for position, (mark, own) in enumerate(zip(shown, outlines, strict=True)):
        panel = 0 if overlay else rows.index(mark.batch)
        look = position if overlay else int(mark.population == "super" and len(marks) > 1)
        colour = style.pick(style.COLOURS, look)
        marker = style.pick(style.MARKERS, look) if overlay or len(marks) > 1 else ""
        _draw(panels.axes[panel], own, colour, marker, which)
        # Among all draws, a few from a heavy tail would shrink the rest to a dot.
        reach = np.quantile(np.abs(own).max(axis=1), 0.975 if which == "all" else 1, axis=0)
        reaches[panel] = np.maximum(reaches[panel], reach)
        title = POPULATION_TITLES[mark.population]
        title = f"{titles[mark.batch]}, {title} {mark.signs}".rstrip() if overlay else title
        key[title] = Line2D([], [], color=colour, marker=marker, markersize=4)
    notes = []
    if not _limit(panels.axes, reaches):
        if fit.design.has_residual:
            name, errors = (
                "The residual",
                _chosen_draws(fit, "finite", RESIDUAL, plane, "quantiles"),
            )
        else:
            name, errors = (
                "A typical known error",
                np.stack([plane.T @ fit.design.noise @ plane] * 3),
            )
        notes.append(f"Each panel has its own scale. {name} is in grey, for comparison.")
        residual = _outlines(errors)[1] * np.sqrt(scales.get(RESIDUAL, 1))
        for axis in panels.axes:
            axis.fill(*residual.T, color="0.85", linewidth=0, zorder=0)
    for position, axis in enumerate(panels.axes):
        axis.set_xlabel(names[0] if position >= count - panels.columns else "")
        axis.set_ylabel(names[1] if position % panels.columns == 0 else "")
        if not overlay:
            signs = "".join(
                dict.fromkeys("".join(m.signs for m in shown if m.batch == rows[position]))
            )
            axis.set_title(f"{titles[rows[position]]} {signs}".rstrip(), fontsize=style.FONT)
    entries = [(line, title) for title, line in key.items()]
    if which == "quantiles":
        for share, dash in zip(ORDERED, ORDER_DASHES, strict=True):
            line = Line2D([], [], color="0.3", linestyle=dash, linewidth=1)
            entries.append((line, f"{100 * share:g}% draw"))
    notes += contribution_notes(scales.keys() & set(rows), fit.design)
    notes += style.mark_notes(shown) + unit_notes(fit.design)
    return panels.finish(entries, notes, columns=5 if count > 2 else 2 * count)

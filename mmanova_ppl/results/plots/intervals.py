"""Intervals of the criteria by batch, for one fit or several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mmanova_ppl.design.rows.alignment import has_labels
from mmanova_ppl.design.rows.known_matrices import in_order
from mmanova_ppl.draws import CovarianceDraws, DenseCovariances
from mmanova_ppl.draws.covariances import log_determinant_over
from mmanova_ppl.results.covariances import check_any, reported
from mmanova_ppl.results.criteria import (
    POPULATION_TITLES,
    POPULATIONS,
    Criterion,
    criterion_name,
    evaluate_scaled,
    quantiles,
)
from mmanova_ppl.results.display.wording import SLOPE_SIGN, contribution_notes, ranked_names
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import Mark, marks_of
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import contribution_scales
from mmanova_ppl.results.summary import as_criteria
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

TITLES = {"determinant": "Determinant", "total": "Total variance", "trace": "Trace"}
TRUTH: dict[str, Any] = {"color": "#CC3311", "marker": "x", "markersize": 6, "markeredgewidth": 1.5}
# Matplotlib's log axis overflows when it pads limits much beyond this power of ten.
WIDEST_LOG_AXIS = 100


@dataclass(frozen=True)
class _Series:
    """One fit's intervals in one population."""

    label: str
    fit: Posterior
    population: str
    colour: str
    marker: str | None
    scales: Mapping[str, float]


@dataclass(frozen=True)
class _Item:
    series: _Series
    y: float
    mark: Mark
    points: Floats
    truth: Floats


def _values(covariances: CovarianceDraws, criterion: Criterion, series: _Series) -> Floats:
    """What is drawn. A determinant comes as its power of ten, which cannot overflow."""
    design = series.fit.design
    if criterion == "determinant":
        return evaluate_scaled(covariances, "log_determinant", series.scales, design) / np.log(10)
    return evaluate_scaled(covariances, criterion, series.scales, design)


def _true_matrices(truth: Mapping[str, Any], series: _Series) -> Mapping[str, Any]:
    """Descend by label, then by population. Bare matrices are the superpopulation's."""
    if isinstance(truth.get(series.label), Mapping):
        truth = truth[series.label]
    elif series.marker and all(isinstance(each, Mapping) for each in truth.values()):
        truth = {name: each for name, each in truth.items() if name in POPULATIONS}
    if any(isinstance(each, Mapping) for each in truth.values()):
        style.positions_of("population", list(truth), POPULATIONS)
        return truth.get(series.population, {})
    return truth if series.population == "super" else {}


def _true_values(truth: Mapping[str, Any], series: _Series, g: Criterion) -> dict[str, Floats]:
    responses, values = series.fit.design.responses, {}
    size = len(responses)
    for batch, given in _true_matrices(truth, series).items():
        style.positions_of("batch", batch, ranked_names(series.fit))
        what = f"The true covariance of `{batch}`"
        ordered = in_order(given, responses, what) if has_labels(given) else given
        matrix = np.atleast_2d(np.asarray(ordered, dtype=float))[None]
        if matrix.shape != (1, size, size):
            raise MmanovaError(f"{what} must be {size} × {size}.")
        logs = log_determinant_over(series.fit.design.served(batch), matrix, size)
        known = DenseCovariances((batch,), (size,), logs, matrix)
        value = _values(known, g, series)
        values[batch] = value[np.isfinite(value)]
    return values


def _items(
    series: list[_Series], rows: list[str], criterion: Criterion, truth: Mapping[str, Any]
) -> list[_Item]:
    items = []
    step = min(0.8 / len(series), 0.36)
    for position, each in enumerate(series):
        covariances = reported(each.fit.design, each.fit.draws, each.population)
        points = quantiles(_values(covariances, criterion, each))
        true = _true_values(truth, each, criterion)
        marks = marks_of(each.fit, each.population)
        for name, own in zip(covariances.names, points, strict=True):
            if name in rows:
                y = rows.index(name) + step * (position - (len(series) - 1) / 2)
                items.append(_Item(each, y, marks[name], own, true.get(name, np.empty(0))))
    return items


def _draw_panel(axis: Axes, items: list[_Item], criterion: Criterion) -> None:
    in_powers = criterion == "determinant"
    drawn = [item for item in items if not (in_powers and item.mark.singular)]
    values = np.concatenate([np.empty(0), *(a for i in drawn for a in (i.points, i.truth))])
    exponentiate = in_powers and not np.any(np.abs(values) > WIDEST_LOG_AXIS)
    for item in drawn:
        points, truth = (10**each if exponentiate else each for each in (item.points, item.truth))
        colour, hollow = item.series.colour, item.series.population == "super"
        dashed = item.mark.prior_dependent
        style.draw_interval(axis, points, item.y, colour, hollow=hollow, dashed=dashed)
        if item.series.marker:
            axis.plot(points[0], item.y, marker=item.series.marker, markersize=3.5, color=colour)
        if len(truth):
            axis.plot(truth, item.y, gid="truth", zorder=5, **TRUTH)
        if signs := item.mark.signs:
            end, size = (points[4], item.y), style.FONT - 1
            axis.annotate(signs, end, (2, 0), textcoords="offset points", va="center", size=size)
    for item in items:
        if in_powers and item.mark.singular:
            place: dict[str, Any] = {"transform": axis.get_yaxis_transform(), "va": "center"}
            text = item.mark.singular_text + item.mark.prior_signs
            axis.text(0.02, item.y, text, fontsize=style.FONT - 2, style="italic", **place)
    axis.margins(x=0.08)
    if in_powers and not exponentiate:
        axis.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axis.xaxis.set_major_formatter(FuncFormatter(lambda power, _: f"$10^{{{power:g}}}$"))
    elif (in_powers or (values > 0).all()) and len(values):
        _log_axis(axis, np.ptp(values if in_powers else np.log10(values)))
    elif not len(values):
        axis.set_xticks([])
    name = criterion_name(criterion)
    alone = name in TITLES and not items[0].series.fit.design.responses[1:]
    axis.set_xlabel("Variance" if alone else TITLES.get(name) or style.literal(name))


def _log_axis(axis: Axes, decades: float) -> None:
    axis.set_xscale("log")
    axis.xaxis.set_minor_formatter(NullFormatter())
    if decades > 1.8:
        axis.xaxis.set_major_locator(LogLocator(numticks=5))
        return
    # Powers of ten alone would leave a short axis with one number or none.
    steps = (1, 3) if decades > 1.1 else (1, 2, 5)
    axis.xaxis.set_major_locator(LogLocator(subs=steps) if decades > 0.6 else MaxNLocator(3))
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))


def _key(series: list[_Series], items: list[_Item]) -> list[tuple[Artist, str]]:
    key: list[tuple[Artist, str]] = []
    several = series[0].marker is not None
    for population, colour in {each.population: each.colour for each in series}.items():
        colour = "0.3" if several else colour
        face = "white" if population == "super" else colour
        key.append((Patch(facecolor=face, edgecolor=colour), POPULATION_TITLES[population]))
    for each in {each.label: each for each in series if several}.values():
        line = Line2D([], [], color=each.colour, marker=each.marker, markersize=4)
        key.append((line, style.literal(each.label)))
    if any(len(item.truth) for item in items):
        key.append((Line2D([], [], linestyle="none", **TRUTH), "true value"))
    return key


def _series(fits: Any, population: str, contribution: bool) -> list[_Series]:
    named = {"": fits} if isinstance(fits, Posterior) else fits
    if not (
        isinstance(named, Mapping)
        and named
        and all(isinstance(f, Posterior) for f in named.values())
    ):
        raise MmanovaError("`plot_intervals` takes a fit, or a dict of fits by label.")
    return [
        _Series(
            label,
            fit,
            each,
            style.pick(style.COLOURS, i) if len(named) > 1 else style.COLOURS[each == "super"],
            style.pick(style.MARKERS, i) if len(named) > 1 else None,
            contribution_scales(fit.design) if contribution else {},
        )
        for each in style.populations_of(population)
        for i, (label, fit) in enumerate(named.items())
    ]


def plot_intervals(
    fits: Posterior | Mapping[str, Posterior],
    criteria: Criterion | Sequence[Criterion] = ("determinant", "total", "trace"),
    population: str = "both",
    *,
    batches: Sequence[str] | None = None,
    truth: Mapping[str, Any] | None = None,
    contribution: bool = True,
    ax: Any = None,
) -> Any:
    """Draw each batch's 95% and 50% intervals and median, with a panel for each criterion.

    Args:
        fits: A fit, or several by label, to be drawn side by side.
        population: "super", "finite" or "both".
        batches: The rows, in order. By default all, largest first.
        truth: True covariance matrices, as `{population: {batch: matrix}}`, or that for each
            fit's label. `{batch: matrix}` alone is the superpopulation's.
        contribution: Multiply a slope's covariance by its covariate's mean square, which puts
            it in the units of the other batches.
        ax: One Axes for each criterion.

    Returns:
        The Axes, or an array of them.
    """
    series, truth = _series(fits, population, contribution), truth or {}
    chosen = ["determinant" if g == "log_determinant" else g for g in as_criteria(criteria)]
    present = {
        name for s in series for name in reported(s.fit.design, s.fit.draws, s.population).names
    }
    check_any(present)
    ranked = dict.fromkeys(name for each in series for name in ranked_names(each.fit))
    rows = [name for name in ranked if name in present]
    if batches is not None:
        rows = [rows[position] for position in style.positions_of("batch", batches, rows)]
    by_panel = [_items(series, rows, criterion, truth) for criterion in chosen]

    slopes = {name for each in series for name in each.scales if name in rows}
    labels = [style.literal(name) + f" {SLOPE_SIGN}" * (name in slopes) for name in rows]
    height = style.height_of(labels, 0.14 * len(series) + 0.12) + 0.6
    panels = style.make_panels(ax, len(chosen), height, width=style.WIDTH if chosen[1:] else 5.2)
    for axis, items, criterion in zip(panels.axes, by_panel, chosen, strict=True):
        _draw_panel(axis, items, criterion)
    style.label_rows(panels, labels)
    marks = [item.mark for item in by_panel[0]]
    notes = (
        contribution_notes(slopes, series[0].fit.design)
        + style.mark_notes(marks)
        + unit_notes(series[0].fit.design)
    )
    return panels.finish(_key(series, by_panel[0]), notes, columns=3 if chosen[1:] else 2)

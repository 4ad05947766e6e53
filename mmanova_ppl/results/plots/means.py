"""Marginal means: by level, or as a curve over the rows."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.display.frames import label_text, notes_of
from mmanova_ppl.results.plots import style
from mmanova_ppl.results.points import At
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.means import means
from mmanova_ppl.results.predict.new_rows import fitted_column
from mmanova_ppl.support.errors import MmanovaError

POINTS = 60
MOST_MEANS = 200
# Past this many series, colours repeat, and a legend would mislead.
MOST_SERIES = len(style.COLOURS)
# More rows than this are drawn as one image, which keeps a vector file small.
MOST_VECTOR_ROWS = 1_500
MEANS_OF = {
    "super": "Means of the superpopulation.",
    "finite": "Means over the levels in the table.",
}


def _labels(draws: xr.DataArray, dim: object) -> list[str]:
    return [label_text(each) for each in draws.indexes[dim]]


def _notes(draws: xr.DataArray, population: str) -> list[str]:
    return [MEANS_OF[population], *(note.replace("`", "") for note in notes_of(draws))]


def plot_means(
    fit: Posterior,
    factors: str | Sequence[str],
    *,
    at: At = None,
    population: str = "super",
    responses: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the 95% and 50% intervals and the medians of `fit.means`, a panel for each response.

    Of several factors, the last has a colour and a marker for each level, if it has up to seven.

    Args:
        responses: By default, the first six.
    """
    chosen, notes = style.shown_responses(responses, fit.design.responses)
    draws = means(fit, factors, at, population).isel(response=chosen)
    dims = list(draws.dims[2:-1])
    if (count := int(np.prod(draws.shape[2:-1]))) > MOST_MEANS:
        raise MmanovaError(
            f"These are {count:,} means, and a plot holds {MOST_MEANS}. Name fewer factors, or "
            "use `plot_levels`."
        )
    inner = dims.pop() if dims[1:] and draws.shape[-2] <= MOST_SERIES else None
    series = [""] if inner is None else _labels(draws, inner)
    rows = [", ".join(each) or "all" for each in product(*(_labels(draws, dim) for dim in dims))]
    points = quantiles(draws.to_numpy()).reshape(len(rows), len(series), len(chosen), -1)
    labels = [style.literal(row, 32, 2) for row in rows]
    height = style.height_of(labels, 0.12 + 0.14 * len(series)) + 0.7
    panels = style.make_panels(ax, len(chosen), height, width=style.WIDTH if chosen[1:] else 5.2)
    offsets = 0.85 * ((np.arange(len(series)) + 0.5) / len(series) - 0.5)
    looks: list[dict[str, Any]] = [
        {"color": colour, "marker": marker, "markerfacecolor": "white", "markersize": 5.5}
        for colour, marker, _ in zip(style.COLOURS, style.MARKERS, series, strict=False)
    ]
    for column, axis in enumerate(panels.axes):
        for row, place in np.ndindex(points.shape[:2]):
            own, y = points[row, place, column], row + offsets[place]
            style.draw_interval(axis, own, y, style.COLOURS[place])
            if inner is not None:
                axis.plot(own[2], y, **looks[place])
        axis.set_xlabel(style.literal(fit.design.responses[chosen[column]], 26, 4))
        axis.xaxis.set_major_locator(MaxNLocator(3 if chosen[2:] else 5))
    style.label_rows(panels, labels)
    panels.axes[0].set_ylabel(style.literal(", ".join(map(str, dims)), 24, 2))
    key: list[tuple[Artist, str]] = [
        (Line2D([], [], **look), style.literal(f"{inner} {name}", 24))
        for look, name in zip(looks, series, strict=True)
        if inner is not None
    ]
    return panels.finish(key, [*_notes(draws, population), *notes], columns=4)


def plot_curve(
    fit: Posterior,
    along: str | Mapping[str, Any],
    *,
    by: str | None = None,
    at: At = None,
    population: str = "super",
    responses: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the marginal mean along a covariate, with its 95% band, over the rows.

    The band is that of the mean, so most rows lie outside it.

    Args:
        along: A covariate, or `{covariate: values}`.
        by: A factor, for a curve for each of its levels.
        at: One value for each of the other covariates, as `fit.means` takes.
        responses: By default, the first six.
    """
    design = fit.design
    chosen, notes = style.shown_responses(responses, design.responses)
    (covariate, x), *others = style.points_along(design, along, POINTS).items()
    if others or any(np.ndim(value) or name == covariate for name, value in (at or {}).items()):
        raise MmanovaError(
            "`along` takes one covariate, and `at` one value for each of the others."
        )
    if by is not None:
        style.positions_of("factor", by, list(design.rows.codes))
    x = np.unique(x)
    draws = means(fit, () if by is None else by, {**(at or {}), covariate: x}, population)
    points = quantiles(draws.isel(response=chosen).to_numpy()).reshape(-1, len(x), len(chosen), 5)
    row_x = fitted_column(design, covariate)
    codes = np.zeros(len(row_x), dtype=int) if by is None else design.rows.codes[by]
    panels = style.make_panels(ax, len(chosen), 3.0, width=style.WIDTH if chosen[1:] else 5.2)
    looks: list[dict[str, Any]] = [
        {"color": style.pick(style.COLOURS, i), "linestyle": style.pick(style.DASHES, i)}
        for i in range(len(points))
    ]
    colours = "0.45" if by is None else to_rgba_array(style.COLOURS)[codes % MOST_SERIES]
    dense = len(row_x) > MOST_VECTOR_ROWS
    dots: dict[str, Any] = {"s": 3 if dense else 9, "alpha": 0.4, "linewidths": 0, "gid": "rows"}
    for column, (axis, response) in enumerate(zip(panels.axes, chosen, strict=True)):
        values = design.rows.responses[response] * design.scales[response] + design.row_offsets
        axis.scatter(row_x, values, c=colours, rasterized=dense, **dots)
        for own, look in zip(points[:, :, column], looks, strict=True):
            low, middle, high = own[:, ::2].T
            axis.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0, gid="95%")
            axis.plot(x, middle, linewidth=1.6, gid="median", **look)
        axis.locator_params(axis="x", nbins=5)
        axis.set(xlabel=style.literal(covariate), ylabel=style.literal(design.responses[response]))
    key: list[tuple[Artist, str]] = []
    if by is not None and len(looks) <= MOST_SERIES:
        names = (style.literal(f"{by} {name}", 24) for name in _labels(draws, draws.dims[2]))
        key = [(Line2D([], [], **look), name) for look, name in zip(looks, names, strict=True)]
    first, *rest = _notes(draws, population)
    return panels.finish(key, [f"{first} Bands are 95% intervals.", *rest, *notes], columns=4)

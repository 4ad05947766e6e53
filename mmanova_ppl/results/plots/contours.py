"""Density contours of draws, such as predictions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from scipy import ndimage

from mmanova_ppl.results.plots import style
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

GRID = 161
FEWEST_DRAWS = 50
MOST_ROWS = 12


def _whitening(points: Floats) -> tuple[Floats, Floats]:
    """A centre and a root of the scatter that heavy tails do not move (Tyler's estimator)."""
    centre = np.median(points, axis=0)
    centred = points - centre
    root = np.diag(np.median(np.abs(centred), axis=0))
    for _ in range(20):
        white = centred @ np.linalg.inv(root).T
        radii = np.maximum(np.hypot(*white.T), 1e-12)
        directions = white / radii[:, None]
        shape = np.linalg.cholesky(2 * directions.T @ directions / len(points))
        root = root @ shape * np.median(radii)
    return centre, root


def density_mesh(points: Floats, probabilities: Floats) -> tuple[Floats, Floats, Floats]:
    """A mesh (row, column, 2), the density on it, and the height that encloses each probability.

    The kernel estimate is made after pulling in the radius by asinh, so that the far tails of
    a batch with few levels come out smooth instead of as islands round single draws.
    """
    centre, root = _whitening(points)
    white = (points - centre) @ np.linalg.inv(root).T
    radii = np.maximum(np.hypot(*white.T), 1e-12)
    pulled = white * (np.arcsinh(radii) / radii)[:, None]
    bandwidth = 0.75 * len(points) ** (-1 / 6)
    reach = np.arcsinh(np.quantile(radii, 0.998)) + 3 * bandwidth
    edges = np.linspace(-reach, reach, GRID + 1)
    step, middles = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    counts = np.histogram2d(pulled[:, 0], pulled[:, 1], bins=[edges, edges])[0]
    density = ndimage.gaussian_filter(counts, bandwidth / step, mode="constant")
    mesh = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1)
    radius = np.maximum(np.linalg.norm(mesh, axis=-1), 1e-12)
    stretch = np.sinh(radius) / radius
    density /= stretch * np.cosh(radius)
    at_draws = ndimage.map_coordinates(density, ((pulled - middles[0]) / step).T, order=1)
    mesh = (mesh * stretch[..., None]) @ root.T + centre
    return mesh, density, np.quantile(at_draws, 1 - probabilities)


def _row_names(array: xr.DataArray) -> list[str]:
    """Name each row by the columns in which the rows differ."""
    columns = {
        str(name): values.to_numpy()
        for name, values in array.coords.items()
        if values.dims == ("row",) and name != "row" and len(np.unique(values)) > 1
    }
    return [
        ", ".join(f"{name} {values[i]}" for name, values in columns.items()) or f"row {row}"
        for i, row in enumerate(array["row"].to_numpy())
    ]


def _series(draws: Any) -> list[tuple[str, xr.DataArray]]:
    series = []
    for name, array in (draws if isinstance(draws, Mapping) else {"": draws}).items():
        dims = set(array.dims) if isinstance(array, xr.DataArray) else set()
        if dims - {"row"} != {"chain", "draw", "response"}:
            raise MmanovaError(
                "`plot_contours` takes draws with the dims chain, draw, response and perhaps row, "
                "as `fit.predict` gives, or a dict of them. Select from any other dim."
            )
        if array.sizes.get("row", 1) == 1:
            series.append((str(name), array))
            continue
        for i, row in enumerate(_row_names(array)):
            series.append((f"{name}, {row}" if name else row, array.isel(row=i)))
    if not 0 < len(series) <= MOST_ROWS:
        raise MmanovaError(f"There are {len(series):,} sets of draws. Select 1 to {MOST_ROWS}.")
    return series


def _points(array: xr.DataArray, responses: Sequence[str]) -> Floats:
    chosen = style.positions_of("response", responses, array["response"].to_numpy().tolist())
    points = array.isel(response=chosen).transpose(..., "response").to_numpy().reshape(-1, 2)
    spread = np.median(np.abs(points - np.median(points, axis=0)), axis=0)
    if len(points) < FEWEST_DRAWS or not np.isfinite(points).all() or not spread.all():
        raise MmanovaError(f"Contours need at least {FEWEST_DRAWS} finite draws that vary.")
    if abs(np.corrcoef((points / spread).T)[0, 1]) > 1 - 1e-12:
        raise MmanovaError("These draws lie on a line, so they have no contours. Add the error.")
    return points


def plot_contours(
    draws: xr.DataArray | Mapping[str, xr.DataArray],
    *,
    responses: Sequence[str] | None = None,
    probabilities: Sequence[float] = (0.25, 0.75, 0.95),
    ax: Any = None,
) -> Any:
    """Draw the regions of highest density of predictions, or of differences between them.

    Args:
        draws: (chain, draw, [row], response), or a dict of them by label.
        responses: The horizontal and the vertical one. By default, the first two.
        probabilities: What each contour encloses. The innermost is the thickest.
    """
    series = _series(draws)
    responses = series[0][1]["response"].to_numpy().tolist()[:2] if responses is None else responses
    if isinstance(responses, str) or len(responses) != 2:
        raise MmanovaError("Contours need two responses. For one, draw a histogram of the draws.")
    enclosed = np.unique(np.asarray(probabilities, dtype=float))[::-1]
    if not len(enclosed) or not ((enclosed > 0) & (enclosed <= 0.99)).all():
        raise MmanovaError("`probabilities` must lie above 0 and at most 0.99.")
    meshes = [density_mesh(_points(array, responses), enclosed) for _, array in series]
    panels = style.make_panels(ax, 1, 3.6, width=4.6)
    axis, corners = panels.axes[0], []
    key: list[tuple[Artist, str]] = []
    for position, (mesh, density, heights) in enumerate(meshes):
        colour, dash = style.pick(style.COLOURS, position), style.pick(style.DASHES, position)
        widths = np.linspace(1.7, 0.8, len(heights))[::-1]
        x, y = np.moveaxis(mesh, -1, 0)
        axis.contour(x, y, density, heights, colors=colour, linestyles=[dash], linewidths=widths)
        inside = mesh[density >= heights[0]]
        corners += [inside.min(axis=0), inside.max(axis=0)]
        if name := series[position][0]:
            key.append((Line2D([], [], color=colour, linestyle=dash), style.literal(name)))
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axis.set(xlabel=style.literal(responses[0], 40), ylabel=style.literal(responses[1], 36))
    shares = ", ".join(f"{100 * share:g}" for share in enclosed[::-1])
    notes = [f"Contours enclose {shares}% of the draws."] * (panels.figure is not None)
    columns = 3 if all(len(name) < 14 for _, name in key) else 2
    # Matplotlib's own choice of corner does not see contours.
    rising = np.corrcoef(inside.T)[0, 1] > 0
    return panels.finish(key, notes, columns, "upper left" if rising else "upper right")

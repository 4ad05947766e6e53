"""Correlation matrices from coordinates, for `correlation=`."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform
from scipy.special import gammaln, kve

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing

EARTH_RADIUS_KM = 6371.0
DISTANCES = ("euclidean", "chord", "great-circle")
# Beyond this the Bessel function overflows, and the kernel is as good as Gaussian.
MOST_SMOOTHNESS = 30.0


def exponential_correlation(
    coordinates: Any, length: float, *, distance: str = "euclidean", nugget: float = 0.0
) -> pd.DataFrame | Floats:
    """The correlation exp(-h / length) between places at distance h.

    It is `matern_correlation` with smoothness 1/2, and takes the same arguments.
    """
    return matern_correlation(coordinates, length, 0.5, distance=distance, nugget=nugget)


def matern_correlation(
    coordinates: Any,
    length: float,
    smoothness: float = 1.5,
    *,
    distance: str = "euclidean",
    nugget: float = 0.0,
) -> pd.DataFrame | Floats:
    """The Matérn correlation 2^(1-ν) x^ν K_ν(x) / Γ(ν), with x = √(2ν) h / length.

    Args:
        coordinates: One row for each response: a frame or series indexed by the responses'
            names, a mapping from name to place, or an array in the responses' order. On the
            sphere, columns `lon` and `lat` in degrees; any others are ignored.
        length: In the units of the coordinates, or in kilometres on the sphere.
        smoothness: ν.
        distance: "euclidean", or on the sphere "chord" (through the Earth) or "great-circle".
            The last is positive definite only for a smoothness of at most 1/2.
        nugget: The share of each response's variance that is its own, from 0 to 1.

    Returns:
        The matrix, with the rows' labels on both axes, or as an array if they have none.
    """
    check_choice("distance", distance, DISTANCES)
    _check_number("length", length, np.inf)
    _check_number("smoothness", smoothness, MOST_SMOOTHNESS)
    if not isinstance(nugget, Real) or not 0 <= nugget <= 1:
        raise MmanovaError(f"`nugget` is a share of the variance, from 0 to 1, not {nugget!r}.")
    if distance == "great-circle" and smoothness > 0.5:
        raise MmanovaError(
            f"With great-circle distance a Matérn kernel of smoothness {smoothness:g} is not "
            'positive definite. Use distance="chord", or a smoothness of at most 0.5.'
        )
    places = _places(coordinates, on_sphere=distance != "euclidean")
    apart = _distances(places.to_numpy(), distance)
    if not nugget and not apart.all():
        first, second = (pairs[apart.argmin()] for pairs in np.triu_indices(len(places), 1))
        raise MmanovaError(
            f"{listing(places.index[[first, second]])} are at the same place, so their "
            "correlation would be 1. Drop one, or give a `nugget` above 0."
        )
    matrix = squareform((1 - nugget) * _matern(apart / length, smoothness))
    np.fill_diagonal(matrix, 1.0)
    if places.index.equals(pd.RangeIndex(len(places))):
        return matrix
    return pd.DataFrame(matrix, index=places.index, columns=places.index, copy=False)


def _check_number(option: str, value: Any, most: float) -> None:
    if not isinstance(value, Real) or not (np.isfinite(float(value)) and 0 < float(value) <= most):
        limit = f" of at most {most:g}" if np.isfinite(most) else ""
        raise MmanovaError(f"`{option}` must be a positive number{limit}, not {value!r}.")


def _places(coordinates: Any, on_sphere: bool) -> pd.DataFrame:
    """The coordinates as a frame of finite numbers: longitude then latitude on the sphere."""
    try:
        if isinstance(coordinates, dict):
            frame = pd.DataFrame.from_dict(coordinates, orient="index")
        else:
            frame = pd.DataFrame(getattr(coordinates, "to_pandas", lambda: coordinates)())
    except (TypeError, ValueError) as error:
        raise MmanovaError("`coordinates` must be a table with one row for each place.") from error
    if frame.empty:
        raise MmanovaError("`coordinates` is empty. Give one row for each response.")
    if on_sphere:
        frame = frame[[_column(frame, "lon", "longitude"), _column(frame, "lat", "latitude")]]
    text = [name for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    if text:
        raise MmanovaError(
            f"The coordinates {listing(text)} are not numbers. Put the places' names in the "
            "index, with `set_index`, and drop other text."
        )
    frame = frame.astype(float)
    lost = frame.index[~np.isfinite(frame).all(axis=1)]
    if len(lost):
        raise MmanovaError(f"The coordinates of {listing(lost)} are missing. Fill or drop them.")
    if on_sphere and (frame.iloc[:, 1].abs() > 90).any():
        raise MmanovaError("A latitude is beyond 90 degrees. Are `lon` and `lat` swapped?")
    return frame


def _column(frame: pd.DataFrame, *names: str) -> Any:
    for column in frame.columns:
        if str(column).casefold() in names:
            return column
    raise MmanovaError(
        f"On the sphere, `coordinates` needs a column `{names[0]}` in degrees. "
        f"It has {listing(frame.columns)}."
    )


def _distances(places: Floats, distance: str) -> Floats:
    """Between each pair of places, in the order of `pdist`."""
    if distance == "euclidean":
        return pdist(places)
    longitude, latitude = np.radians(places).T
    ring = np.cos(latitude)
    chords = pdist(np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    # Longitudes 0 and 360, or any two at a pole, differ by rounding alone.
    chords[chords < 1e-12] = 0
    if distance == "chord":
        return EARTH_RADIUS_KM * chords
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))


def _matern(lengths: Floats, smoothness: float) -> Floats:
    x = np.sqrt(2 * smoothness) * lengths
    # The usual orders need no Bessel function, which is a hundred times slower.
    polynomials = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}
    if smoothness in polynomials:
        return np.polyval(polynomials[smoothness], x) * np.exp(-x)
    constant = (1 - smoothness) * np.log(2) - gammaln(smoothness)
    with np.errstate(all="ignore"):
        values = np.exp(constant + smoothness * np.log(x) - x + np.log(kve(smoothness, x)))
    return np.where(np.isfinite(values), values, x < 1)

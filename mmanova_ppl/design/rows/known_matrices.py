"""Check a matrix that the user supplies, and put it in the model's order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.spelling import label_of

# Rounding a large singular matrix to three decimals leaves eigenvalues nearly this far below zero.
ROUNDED_EIGENVALUE = 0.03


def in_order(matrix: Any, labels: Sequence[str], what: str, allow_extra: bool = False) -> Any:
    """A DataFrame or DataArray as an array in the order of `labels`. Anything else as it is."""
    frame = matrix.to_pandas() if hasattr(matrix, "to_pandas") and np.ndim(matrix) == 2 else matrix
    if not isinstance(frame, pd.DataFrame):
        return matrix
    places = []
    for side, axis in (("rows", frame.index), ("columns", frame.columns)):
        given = pd.Index([label_of(label) for label in axis])
        if not given.is_unique:
            repeated = listing(given[given.duplicated()].unique())
            raise MmanovaError(f"{what} repeats {repeated} among its {side}. Keep one of each.")
        place = given.get_indexer(labels)
        if (place < 0).any():
            absent = listing(np.asarray(labels, dtype=object)[place < 0])
            raise MmanovaError(
                f"{what} lacks {absent} among its {side}, which are {listing(given, 3)}. "
                "Label its rows and columns as the table does."
            )
        if len(given) > len(labels) and not allow_extra:
            raise MmanovaError(
                f"{what} has {listing(given.difference(labels))} among its {side}, which the "
                "model does not. Select the model's with `.loc[names, names]`."
            )
        places.append(place)
    return frame.to_numpy()[np.ix_(*places)]


def checked_matrix(
    matrix: Any,
    labels: Sequence[str],
    what: str,
    *,
    allow_extra: bool = False,
    semidefinite: bool = False,
    rounded: bool = False,
) -> Floats:
    """A symmetric, positive definite copy of `matrix` in the order of `labels`.

    A DataFrame or DataArray is matched by its labels, and a plain array is taken as in order.
    `what` opens each error's sentence. A `rounded` one may have eigenvalues a little below zero,
    which are set to zero.
    """
    matrix = in_order(matrix, labels, what, allow_extra)
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise MmanovaError(f"{what} is not numeric. Pass an array or a DataFrame.") from None
    order = len(labels)
    if values.shape != (order, order):
        raise MmanovaError(
            f"{what} has shape {values.shape}, but it must be {order} × {order}, "
            f"with a row and a column for {listing(labels, 3)}."
        )
    if not np.isfinite(values).all():
        raise MmanovaError(f"{what} has missing or infinite entries. Fill them in.")
    deviations = np.sqrt(np.abs(values.diagonal()))
    deviations[deviations == 0] = 1
    scaled = values / deviations
    scaled /= deviations[:, None]
    symmetric = linalg.issymmetric(values)
    if not symmetric and np.abs(scaled - scaled.T).max() > 1e-8:
        raise MmanovaError(f"{what} is not symmetric. Check the order of its rows and columns.")
    # Rounding must not decide: a singular matrix passes as semidefinite, and fails as definite.
    scaled[np.diag_indices(order)] += 1e-10 if semidefinite else -1e-12
    _, failed_at = linalg.lapack.dpotrf(scaled.T, clean=False, overwrite_a=True)
    if failed_at and rounded:
        variances, directions = np.linalg.eigh((values + values.T) / 2)
        if variances[0] > -ROUNDED_EIGENVALUE * variances.mean() * np.sqrt(min(order / 1000, 1)):
            root = directions * np.sqrt(variances.clip(0))
            return root @ root.T
    if failed_at:
        kind = "semidefinite" if semidefinite else "definite"
        raise MmanovaError(
            f"{what} is not positive {kind}: it fails at `{labels[failed_at - 1]}`. "
            "Look for a repeated row, or add a little to its diagonal."
        )
    return values.copy() if symmetric else (values + values.T) / 2

"""`genomic_relationship`: the relationship among lines that their markers show."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.limits import check_dense_levels
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.table import ReadOptions, read_table

# Set in a matrix's `attrs`, it gives the lines without records levels of their own.
KEEPS_RELATIVES = "keeps_relatives"
# Also in `attrs`: sentences for the notes of a fit.
NOTES = "notes"
# Markers taken at a time, so that no second copy of them all is made.
_CHUNK = 4096


def _labelled(markers: Any, read: ReadOptions | None, ploidy: int) -> pd.DataFrame:
    """The markers with the lines as the index."""
    if hasattr(markers, "dims") and hasattr(markers, "to_pandas") and np.ndim(markers) == 2:
        markers = markers.to_pandas()
    if isinstance(markers, np.ndarray) and markers.ndim == 2:
        return pd.DataFrame(markers, copy=False)
    if isinstance(markers, pd.DataFrame):
        first = markers.iloc[:, 0] if markers.shape[1] else pd.Series(dtype=float)
        counts = pd.api.types.is_numeric_dtype(first) and not first.max() > ploidy
        numbered = pd.api.types.is_integer_dtype(markers.index) and markers.index.name is None
        if counts or not numbered:
            return markers
        return markers.set_index(markers.columns[0])
    table = read_table(markers, read)
    check_dense_levels(len(table), "The genomic relationship")
    codes, labels = table.labels(table.columns[0])
    values = {name: table.numbers(name) for name in table.columns[1:]}
    return pd.DataFrame(values, index=np.array([*labels, None], dtype=object)[codes])


def _counts(markers: pd.DataFrame, ploidy: int) -> Floats:
    try:
        counts = markers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        text = markers.select_dtypes(exclude="number").columns
        raise MmanovaError(
            f"The markers {listing(text, 3)} are not numbers. Code each as the count of one "
            "allele, and leave a missing one empty."
        ) from None
    # Counts are also written about their middle, as -1, 0 and 1.
    below = (counts < 0).any(axis=0) & ~(counts > ploidy / 2).any(axis=0)
    wrong = (counts > ploidy) | (counts < np.where(below, -ploidy / 2, 0))
    if wrong.any():
        line, marker = np.argwhere(wrong)[0]
        raise MmanovaError(
            f"The marker `{markers.columns[marker]}` is {counts[line, marker]:g} for "
            f"`{markers.index[line]}`, but a count runs from 0 to {ploidy}. Leave a missing one "
            "empty, or give `ploidy`."
        )
    return counts


def _coding(low: float, high: float, ploidy: int, given: Any) -> tuple[float, float, str]:
    """The values of the two homozygotes, and a note. Imputed markers lie between them."""
    span = f"The markers run from {low:g} to {high:g}"
    if given is None:
        usual = [(0, 1), (0, ploidy), (-ploidy / 2, ploidy / 2)]
    elif np.shape(given) == (2,) and all(isinstance(each, Real) for each in given):
        usual = [(min(given), max(given))]
    else:
        raise MmanovaError(f"`homozygotes` is {given!r}. Give two numbers, such as (0, 2).")
    fitting = [(first, last) for first, last in usual if first <= low and high <= last]
    if not fitting:
        limit = f"more than {ploidy} alleles" if given is None else "beyond `homozygotes`"
        raise MmanovaError(f"{span}, which is {limit}. Leave a missing one empty.")
    first, last = fitting[0]
    note = f"{span}, and {first:g} and {last:g} were taken as the two homozygotes."
    if given is not None or high - low > ploidy / 2:
        return first, last, routine(note)
    return first, last, f"{note} If not, give `genomic_relationship` its `homozygotes`."


def genomic_relationship(
    markers: Any,
    *,
    ploidy: int = 2,
    homozygotes: tuple[float, float] | None = None,
    read: ReadOptions | None = None,
) -> pd.DataFrame:
    """VanRaden's G = Z Zᵀ / (ploidy Σ p (1 - p)), for `relationship=`.

    Z holds the counts less their means, with zero for a missing one, and p the alleles'
    frequencies. `attrs["notes"]` says which coding was taken, and so does a fit.

    Args:
        markers: A row for each line and a column for each marker, as a frame, an array or the
            path of a table. The lines' labels are its first column, or a frame's index.
        ploidy: The largest count.
        homozygotes: Their two values. By default (0, 1) if no marker lies outside those, as for
            inbred lines, and else (0, 2) or (-1, 1), scaled to the ploidy.
        read: How to read a file that is ambiguous.
    """
    if not isinstance(ploidy, int) or ploidy < 1:
        raise MmanovaError(f"`ploidy` is {ploidy!r}. Give a whole number, such as 2.")
    frame = _labelled(markers, read, ploidy)
    check_dense_levels(len(frame), "The genomic relationship")
    if frame.index.hasnans or not frame.index.is_unique:
        faulty = frame.index[frame.index.duplicated() | frame.index.isna()].unique()
        raise MmanovaError(
            f"The markers repeat or lack the label {listing(faulty)}. Give each line one row."
        )
    products, typed = np.zeros((len(frame), len(frame))), np.zeros(len(frame), dtype=bool)
    means, low, high = [np.zeros(0)], np.inf, -np.inf
    for start in range(0, frame.shape[1], _CHUNK):
        counts = _counts(frame.iloc[:, start : start + _CHUNK], ploidy)
        counts = counts[:, ~np.isnan(counts).all(axis=0)]
        typed |= ~np.isnan(counts).all(axis=1)
        low, high = float(np.nanmin(counts, initial=low)), float(np.nanmax(counts, initial=high))
        means.append(np.nanmean(counts, axis=0))
        centred = np.nan_to_num(counts - means[-1], copy=False)
        products += centred @ centred.T
    if not products.any():
        raise MmanovaError("No marker varies among the lines. Check that each row is a line.")
    if not typed.all():
        raise MmanovaError(
            f"Every marker is missing for {listing(frame.index[~typed])}. Drop those rows."
        )
    first, last, note = _coding(low, high, ploidy, homozygotes)
    frequencies = (np.concatenate(means) - first) / (last - first)
    products *= ploidy / (last - first) ** 2 / (frequencies @ (1 - frequencies))
    matrix = pd.DataFrame(products, frame.index, frame.index, copy=False)
    matrix.attrs |= {KEEPS_RELATIVES: True, NOTES: (note,)}
    return matrix

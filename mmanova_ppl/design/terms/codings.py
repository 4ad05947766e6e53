"""The columns that R makes of a factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.support.arrays import Floats

_BOOLEANS = {"True": "TRUE", "False": "FALSE"}


@dataclass(frozen=True, eq=False)
class Coding:
    """`matrix` is (label, column). A column's name is the factor's, then its suffix."""

    suffixes: list[str]
    matrix: sparse.csr_array


def _polynomial_contrasts(count: int) -> Floats:
    """Orthonormal polynomials on equally spaced points, each with a positive leading term."""
    points = np.linspace(-1, 1, count)
    columns = np.full((count, count), count**-0.5)
    for degree in range(1, count):
        lower, raised = columns[:, :degree], points * columns[:, degree - 1]
        raised -= lower @ (raised @ lower)
        columns[:, degree] = raised / np.linalg.norm(raised)
    return columns[:, 1:]


def coding(written: str, labels: Sequence[str], *, in_full: bool) -> Coding:
    """Indicators, which lose the first label unless `in_full`. `ordered()` has polynomials."""
    if written.startswith(("ordered(", "as.ordered(")) and not in_full:
        suffixes = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, len(labels)))]
        matrix = sparse.csr_array(_polynomial_contrasts(len(labels)))
        return Coding(suffixes[: len(labels) - 1], matrix)
    if set(labels) <= _BOOLEANS.keys():
        labels = [_BOOLEANS[each] for each in labels]
    first = int(not in_full)
    return Coding(list(labels[first:]), sparse.eye_array(len(labels), format="csr")[:, first:])

"""The files that `--correlation` and `--relationship` name."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from mmanova_ppl.design.relatives.pedigrees import Pedigree, pedigree
from mmanova_ppl.support import limits
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.table import ReadOptions, Table, read_table
from mmanova_ppl.tables.unpacking import first_bytes

_HEADER_BYTES = 1 << 22
_MOST_PEDIGREE_COLUMNS = 50


def read_correlation(path: str) -> pd.DataFrame:
    limits.check_responses(_labels_in_header(path), known_correlation=True)
    return _matrix(read_table(path, ReadOptions(header_row=1)), path)


def read_relationship(path: str, read: ReadOptions) -> pd.DataFrame | Pedigree:
    """A matrix with a column for each level, or a pedigree, whose few columns are not that.

    `read` has the flags of the records. Those that say what a label means apply to a pedigree too.
    """
    meaning = ReadOptions(na=read.na, label=read.label, case=read.case)
    limits.check_dense_levels(_labels_in_header(path), f"The matrix in `{path}`")
    table = read_table(path, ReadOptions(header_row=1, label=read.label, duplicates="number"))
    if len(table.columns) > _MOST_PEDIGREE_COLUMNS or _is_symmetric(table, path):
        return _matrix(table, path)
    names_levels = set(table.columns[1:]) & set(table.labels(table.columns[0])[1])
    return _matrix(table, path) if names_levels else pedigree(table, read=meaning)


def _is_symmetric(table: Table, path: str) -> bool:
    try:
        values = _matrix(table, path).to_numpy()
    except MmanovaError:
        return False
    return np.allclose(values, values.T)


def _labels_in_header(path: str) -> int:
    """At least how many there are, so that a matrix too large to hold is refused unread."""
    if not Path(path).is_file():
        return 0
    header = re.split(rb"[\r\n]", first_bytes(path, _HEADER_BYTES), maxsplit=1)[0]
    # Commas and spaces may be inside labels, so they count only if nothing else separates.
    counts = (header.count(mark) for mark in (b"\t", b";", b",", b" "))
    return 0 if b"\0" in header else next(filter(None, counts), 0)


def _matrix(table: Table, path: str) -> pd.DataFrame:
    """A square table under a header of labels, with or without a first column of labels."""
    if len(table.columns) - len(table) not in (0, 1):
        raise MmanovaError(
            f"`{path}` has {len(table):,} rows and {len(table.columns):,} columns. "
            "Give a square matrix under a header of its labels."
        )
    columns = rows = table.columns[-len(table) :]
    if len(table.columns) > len(table):
        codes, labels = table.labels(table.columns[0])
        rows = [labels[code] if code >= 0 else "" for code in codes]
    return pd.DataFrame(np.column_stack([table.numbers(name) for name in columns]), rows, columns)

"""Delimited text to a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.tables.grid import Grid, grid_of_rows
from mmanova_ppl.tables.options import flag

# In order of preference: commas also occur inside numbers, and spaces inside labels.
_SEPARATORS = "\t;|, "
_SAMPLE_ROWS = 100
_SAMPLE_CHARACTERS = 200_000
_QUOTED = re.compile(r'(?<![^\t;|, \n])"(?:[^"\n]|"")*+"(?![^\t;|, \n])')
_SEPARATING_COMMA = re.compile(r"(?<![0-9]),|,(?![0-9])|,[0-9]+,")


def split(text: str, separator: str | None) -> Grid:
    """Split text whose lines end in line feeds."""
    text = text.rstrip("\n ")
    if declared := re.match(r'"?sep=([^"\n\0])"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if text.startswith("```"):
        text = re.sub("(?m)^```.*$", "", text)
    text = _with_doubled_quotes(text)
    if separator is None:
        sample = text[:_SAMPLE_CHARACTERS]
        scores = {each: _regularity(sample, each) for each in _SEPARATORS}
        if not _SEPARATING_COMMA.search(_QUOTED.sub("", sample)):
            scores[","] = 0  # Every one of them is inside a number.
        separator = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    return _rectangular(text, separator) or _ragged(text, separator)


def _with_doubled_quotes(text: str) -> str:
    """R's `write.table` puts a backslash before a quote in a cell, where others double it.

    A path may also end in a backslash, so the reading that leaves fewer loose quotes wins.
    """
    if '\\"' not in text:
        return text
    lines = "\n".join(islice((line for line in io.StringIO(text) if '\\"' in line), _SAMPLE_ROWS))
    standard, escaped = (
        _QUOTED.sub("", each).count('"') for each in (lines, lines.replace('\\"', '""'))
    )
    return text.replace('\\"', '""') if escaped < standard else text


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it starts."""
    lines = io.StringIO(text)
    trimmed = (line.rstrip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error:
        raise _open_quote(line) from None


def _regularity(sample: str, separator: str) -> float:
    """How many rows this separator splits into the same number of fields.

    `csv.Sniffer` takes decimal commas for separators, and fails on a title.
    """
    try:
        widths = Counter(len(row) for _, row in islice(_records(sample, separator), _SAMPLE_ROWS))
    except MmanovaError:
        return 0
    rows = max((count for width, count in widths.items() if width > 1), default=0)
    if 4 * rows < widths[1]:
        return 0
    return rows * {" ": 0.3, ",": 0.999}.get(separator, 1)


def _rectangular(text: str, separator: str) -> Grid | None:
    """Arrow's fast reader, for text in which every line is one full row."""
    if separator == " " or not separator.isascii() or f'{separator} "' in text or not text:
        return None
    names = [str(index) for index in range(len(next(_records(text, separator))[1]))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode(errors="replace")),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n") + 1:
        return None
    return Grid(table, np.arange(table.num_rows) + 1, separator)


def _ragged(text: str, separator: str) -> Grid:
    lines, rows, has_quotes = [], [], '"' in text
    for line, row in _records(text, separator):
        # An open quote swallows the rows after it, separators and all.
        broken = [cell for cell in row if "\n" in cell] if has_quotes else []
        if broken and broken[-1].count(separator) >= max(len(row) - 1, 1):
            raise _open_quote(line)
        lines.append(line)
        rows.append(row)
    return grid_of_rows(rows, lines, separator)


def _open_quote(line: int) -> MmanovaError:
    return MmanovaError(
        f"A quote in row {line} of the file is not closed, or a cell there is far too long. "
        f"Correct the row, or name the separator, as in {flag('separator', ';')}."
    )

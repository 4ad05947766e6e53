"""Summary rows and remarks below a table."""

import re

import numpy as np
import pyarrow.compute as pc

from mmanova_ppl.tables.grid import Grid
from mmanova_ppl.tables.options import ReadOptions, flag
from mmanova_ppl.tables.spelling import is_number, is_word, shown

_QUALIFIER = r"( ?\(.*\)| ?%| ?(±|\+/-).*| [0-9.,]+ ?%?)?\.?:?"
TOTALS = re.compile(
    r"(grand |overall |general |trial |sub-?)?(total[se]?|totaal|sums?|summe|somme|gesamt|means?"
    r"|average|avg|mittelwert|moyenne|promedio|gemiddelde|合計|合计|平均|итого|среднее)"
    r"( ?\(.*\)| ?(±|\+/-).*)?\.?:?",
    re.IGNORECASE,
)
# These could also be labels: SD is South Dakota, and N is nitrogen.
_STATISTICS = re.compile(
    r"(s\.? ?[de]\.?[md]?|(std?|standard)\.? ?(dev(iation)?|err(or)?)?|stabw|[eé]cart[- ]type"
    rf"|var(iance)?|c\.?v|l\.?s\.?d|median|min(imum)?|max(imum)?|range|count|n){_QUALIFIER}",
    re.IGNORECASE,
)
_MOST_ROWS = 30


def without_footer(body: Grid, numeric: list[int], options: ReadOptions, notes: list[str]) -> Grid:
    """The rows above the footer, which starts at the highest row that is surely not data."""
    start, word = len(body), ""
    top = max(len(body) - _MOST_ROWS, 2)
    remarks_follow = False
    for at in range(len(body) - 1, top - 1, -1):
        row = body.rows(at, 1)[0]
        words = {index: cell for index, cell in enumerate(row) if is_word(cell)}
        if not words or set(words.values()) & set(options.label):
            break
        first = next(iter(words.values()))
        stands_apart = body.numbers[at] > body.numbers[at - 1] + 1
        is_new = all(
            pc.index(body.cells[index], body.cells[index][at]).as_py() == at for index in words
        )
        if any(map(is_number, row)):
            is_statistic = len(words) == 1 and bool(_STATISTICS.fullmatch(first))
            is_sure = len(words) == 1 and is_new and bool(TOTALS.fullmatch(first))
            lacks_labels = _lacks_labels(body, row, numeric)
            is_sure |= is_statistic and is_new and (stands_apart or lacks_labels)
            if not (is_sure or is_statistic or (len(words) == 1 and is_new and lacks_labels)):
                break
        else:
            filled = sum(map(bool, row))
            if filled > 1 and (2 * filled > len(row) or not is_new):
                break
            is_prose = len(first.split()) > 3 or bool(words.keys() & set(numeric))
            remarks_follow = is_new and bool(numeric) and (remarks_follow or is_prose)
            is_sure = remarks_follow or (stands_apart and (filled == 1 or bool(numeric)))
            is_sure |= is_new and bool(TOTALS.fullmatch(first))
        if is_sure:
            start, word = at, first
    if start == len(body):
        return body
    notes.append(
        f"From row {body.numbers[start]} ({shown(word)}) the file holds totals or remarks, "
        f"which were left out. If they are data, give {flag('label', word)}."
    )
    return body.select(np.arange(start))


def _lacks_labels(body: Grid, row: list[str], numeric: list[int]) -> bool:
    """Whether a row leaves empty a column of labels that the first row fills."""
    pairs = enumerate(zip(body.rows(0, 1)[0], row, strict=True))
    merged = {column for column, _, _ in body.merges}
    return any(
        is_word(usual) and not cell and index not in numeric and index not in merged
        for index, (usual, cell) in pairs
    )

"""A fit as text for a terminal."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from mmanova_ppl.results.display import overview, wording
from mmanova_ppl.results.display.finding import finding
from mmanova_ppl.results.display.wording import TextTable
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.support.notes import Severity

WIDTH = 100
GAP = "  "
NARROWEST_NAME = 12
# A longer name is wrapped before its table is split.
WIDEST_STUB = 32


def printable(text: str) -> str:
    """Show control characters as escapes, so that a label cannot steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def wrap(text: str, lead: str = "", indent: int = 0) -> list[str]:
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * (indent or len(lead)),
        break_on_hyphens=False,
    )


def _columns(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(bool(unicodedata.combining(letter)) for letter in text)


def _wrapped(cell: str, width: int) -> list[str]:
    """A term's name breaks after a colon, where it can."""
    head, colon, tail = cell.rpartition(":")
    if len(cell) > width >= len(tail) and colon:
        *earlier, last = _wrapped(head, max(width - 1, 1))
        return [*earlier, last + colon, tail]
    return textwrap.wrap(cell, width) or [""]


def lay_out_table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Lay out cells. Names and headings wrap to fit the width; numbers never do."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_columns, column)) for column in zip(*cells, strict=True)]
    least = [max(map(_columns, column)) for column in zip(*cells[1:], strict=True)]
    least[0] = NARROWEST_NAME
    while sum(widths) + len(GAP) * (len(widths) - 1) > WIDTH:
        loose = [i for i, width in enumerate(widths) if width > least[i]]
        if not loose:
            break
        widths[max(loose, key=lambda i: widths[i] - least[i])] -= 1

    def lay_out(row: Sequence[str]) -> list[str]:
        pieces = [_wrapped(cell, width) for cell, width in zip(row, widths, strict=True)]
        return [
            GAP.join(
                " " * (width - _columns(piece)) + piece
                if side == ">"
                else piece + " " * (width - _columns(piece))
                for piece, width, side in zip(line, widths, align, strict=True)
            ).rstrip()
            for line in zip_longest(*pieces, fillvalue="")
        ]

    rule = GAP.join("-" * width for width in widths)
    return [*lay_out(cells[0]), rule, *(line for row in cells[1:] for line in lay_out(row))]


def _parts(table: TextTable) -> list[list[int]]:
    """The columns of each part of a table, in the fewest equal parts that fit the width."""
    stubs, others = list(range(table.stubs)), range(table.stubs, len(table.header))
    widths = [max(map(_columns, cells)) for cells in zip(table.header, *table.rows, strict=True)]
    needed = [min(width, WIDEST_STUB) + len(GAP) for width in widths]
    for count in range(1, len(others) + 1):
        size = -(-len(others) // count)
        parts = [[*stubs, *others[start : start + size]] for start in range(0, len(others), size)]
        if not stubs or all(sum(needed[i] for i in part) <= WIDTH + len(GAP) for part in parts):
            break
    return parts


def table_lines(table: TextTable) -> list[str]:
    lines = wrap(table.title)
    for place, part in enumerate(_parts(table)):
        header, *rows = ([row[i] for i in part] for row in (table.header, *table.rows))
        lines += [""] * bool(place)
        lines += lay_out_table(header, rows, "".join(table.align[i] for i in part))
    return lines + [line for note in table.notes for line in wrap(note, indent=2)]


def describe(fit: Posterior, notes: bool = True, verbose: bool = False) -> str:
    """Serious notes stand beneath the finding, which they qualify. The others come last."""
    by_severity = overview.notes_by_severity(fit)
    last = by_severity[Severity.CAUTION] + by_severity[Severity.ROUTINE] * verbose
    listed = [line for note in last for line in wrap(note, "- ")]
    blocks = [
        [] if fit.draws.converged else wrap(wording.failure_banner(fit)),
        wrap(finding(fit)),
        *(wrap(f"Warning: {note}") for note in by_severity[Severity.SERIOUS] * notes),
        *(wrap(t) if isinstance(t, str) else table_lines(t) for t in overview.tables(fit)),
        [line for name, fact in overview.facts(fit).items() for line in wrap(fact, f"{name:9}")],
        (wrap(overview.notes_heading(fit, verbose)) + listed) * notes,
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)

"""A fit as text for a terminal."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import astuple
from itertools import zip_longest

from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.finding import finding
from mmanova_ppl.results.posterior import Posterior

WIDTH = 100
GAP = "  "
NARROWEST_NAME = 12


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
        pieces = [textwrap.wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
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


def describe(fit: Posterior, notes: bool) -> str:
    blocks = [
        [] if fit.draws.converged else wrap(wording.NOT_CONVERGED),
        wrap(finding(fit)),
        [
            *wrap(fit.design.formula, "Formula  "),
            *wrap(wording.design_sentence(fit), "Design   "),
            *wrap(wording.engine_sentence(fit), "Engine   "),
        ],
        [
            "Trace of each source's covariance, largest first: median (95% interval)",
            *lay_out_table(
                wording.SOURCE_HEADER, [astuple(source) for source in wording.sources(fit)], "<>><<"
            ),
        ],
        [line for note in wording.footnotes(fit) for line in wrap(note, indent=2)]
        + wrap(wording.POPULATION_GUIDE),
    ]
    for title, further in wording.further_tables(fit).items():
        blocks.append([title, *lay_out_table(*astuple(further))])
    if shares := wording.share_cells(fit):
        responses = fit.design.responses
        rows = [(name, *cells) for name, cells in shares.items()]
        table = lay_out_table(("term", *responses), rows, "<" + ">" * len(responses))
        blocks.append(["Share of each response's variance: finite population, median", *table])
    if notes and fit.notes:
        blocks.append(["Notes", *(line for note in fit.notes for line in wrap(note, "- "))])
    return "\n\n".join("\n".join(block) for block in blocks if block)

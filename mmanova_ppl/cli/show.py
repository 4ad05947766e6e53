"""`mmanova show`: a saved fit, or one of its tables."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mmanova_ppl.cli.console import Status, write
from mmanova_ppl.cli.tables import TABLES
from mmanova_ppl.results.display import export
from mmanova_ppl.results.display.frames import frame_table, notes_of
from mmanova_ppl.results.display.text import printable, table_lines
from mmanova_ppl.results.display.wording import NOT_CONVERGED
from mmanova_ppl.results.fit import Fit, load
from mmanova_ppl.results.storage.writing import csv_text
from mmanova_ppl.support.notes import to_print

FORMATS = ("text", "table", "csv", "json")


def tell(kind: str, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        write(f"{kind}: {printable(sentence)}\n", sys.stderr)


def add_output_flags(parser: argparse.ArgumentParser, **options: Any) -> None:
    parser.add_argument("--format", choices=FORMATS, help="text, or table, by default", **options)
    parser.add_argument("--verbose", action="store_true", help="show routine notes too", **options)


def add_show_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", type=Path, metavar="FIT", help="fit.nc, or the folder that has it")
    add_output_flags(parser)
    parser.set_defaults(run=show)
    tables = parser.add_subparsers(dest="table", metavar="TABLE", help="by default, the whole fit")
    for name, table in TABLES.items():
        each = tables.add_parser(
            name, help=table.title, description=table.title, allow_abbrev=False
        )
        # A default here would replace what was given before the table's name.
        add_output_flags(each, default=argparse.SUPPRESS)
        for add in table.flags:
            add(each)


def show_fit(fit: Fit, arguments: argparse.Namespace, said: str = "") -> None:
    """Print a fit, and then its notes but for one that was `said` already."""
    notes = [note for note in to_print(fit.notes, arguments.verbose) if note != said]
    if arguments.format == "csv":
        write(export.to_csv(fit), sys.stdout)
        notes += notes_of(fit.summary())
    elif arguments.format == "json":
        write(export.to_json(fit), sys.stdout)
    else:
        write(fit.describe(notes=False) + "\n", sys.stdout)
    tell("note", notes)


def _show_table(fit: Fit, arguments: argparse.Namespace) -> None:
    table, notes = TABLES[arguments.table], to_print(fit.notes, arguments.verbose)
    frame = table.make(fit, arguments)
    if arguments.format == "csv":
        write(csv_text(frame.reset_index()), sys.stdout)
        notes += notes_of(frame)
    elif arguments.format == "json":
        write(export.table_json(fit, arguments.table, frame), sys.stdout)
    else:
        title = table.title[0].upper() + table.title[1:]
        write("\n".join(table_lines(frame_table(title, frame))) + "\n", sys.stdout)
    tell("note", [NOT_CONVERGED] * (not fit.converged) + notes)


def show(arguments: argparse.Namespace) -> Status:
    fit = load(arguments.fit / "fit.nc" if arguments.fit.is_dir() else arguments.fit)
    (show_fit if arguments.table is None else _show_table)(fit, arguments)
    return Status.DONE if fit.converged else Status.INCONCLUSIVE

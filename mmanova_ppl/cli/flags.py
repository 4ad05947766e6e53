"""The keywords of `Model`, as command-line flags."""

import argparse
import ast
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl import priors
from mmanova_ppl.priors.resolve import NAMED
from mmanova_ppl.support.errors import MmanovaError, unknown
from mmanova_ppl.tables.options import ReadOptions, add_read_flags, read_options_from
from mmanova_ppl.tables.table import read_table

FAMILIES = ("InverseWishart", "PseudoInverseWishart", "HalfT", "Diagonal", "Normal")


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--fixed", action="append", metavar="TERM", help="give it a flat prior; repeatable")
    add("--interactions", choices=("centred", "centered", "free"), default="centred")
    add("--missing", choices=("model", "drop"), default="model", help="for rows with gaps")
    add("--standardize", "--standardise", action="store_true", help="weigh the responses alike")
    add(
        "--priors",
        "--prior",
        action="append",
        metavar="[TERM=]PRIOR",
        help=f"{', '.join(NAMED)}, or as in 'site=InverseWishart(scale=1, df=3)'; repeatable",
    )
    add(
        "--correlation",
        action="append",
        metavar="[BATCH=]FILE",
        help="a known correlation: a table with the responses as its header; repeatable",
    )
    add(
        "--relationship",
        action="append",
        metavar="BATCH=FILE",
        help="a known covariance among levels: a table with the labels as its header",
    )
    add(
        "--matrix-covariates",
        action="append",
        metavar="NAME=COLUMN,COLUMN",
        help="a covariate with one column for each response; repeatable",
    )
    add_read_flags(parser)


def _prior(text: str) -> object:
    """A prior's name, or a call with literal arguments, which is read and never evaluated."""
    family = text.partition("(")[0].strip()
    if family in NAMED:
        return text.strip()
    if family not in FAMILIES:
        raise unknown("prior", family, [*NAMED, *FAMILIES])
    try:
        call = ast.parse(text.strip() + "()" * ("(" not in text), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
        return getattr(priors, family)(*map(ast.literal_eval, call.args), **keywords)
    except (SyntaxError, TypeError, ValueError):
        raise MmanovaError(
            f"Cannot read the prior `{text}`. Write it as in InverseWishart(scale=[1, 2], df=3)."
        ) from None


def _matrix(path: str) -> pd.DataFrame:
    """A square table under a header of labels, with or without a first column of labels."""
    table = read_table(path, ReadOptions(header_row=1))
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


def _by_term(
    flag: str, items: list[str] | None, read: Callable[[str], object], alone: Callable[[str], bool]
) -> Any:
    """One value for everything, or a dict from TERM=VALUE items."""
    if not items:
        return None
    if len(items) == 1 and alone(items[0]):
        return read(items[0])
    pairs = [item.split("=", 1) for item in items if "=" in item and not alone(item)]
    if len({name for name, _ in pairs}) < len(items):
        raise MmanovaError(f"Write each {flag} as NAME=VALUE, with each name once.")
    return {name.strip(): read(value) for name, value in pairs}


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Model` that the flags gave."""
    return {
        "fixed": arguments.fixed,
        "interactions": arguments.interactions,
        "missing": arguments.missing,
        "standardize": arguments.standardize,
        "read": read_options_from(arguments),
        "priors": _by_term(
            "--priors",
            arguments.priors,
            _prior,
            lambda item: "=" not in item or item.partition("(")[0].strip() in FAMILIES,
        ),
        "correlation": _by_term(
            "--correlation",
            arguments.correlation,
            _matrix,
            lambda item: "=" not in item or Path(item).exists(),
        ),
        "relationship": _by_term(
            "--relationship", arguments.relationship, _matrix, lambda _: False
        ),
        "matrix_covariates": _by_term(
            "--matrix-covariates",
            arguments.matrix_covariates,
            lambda text: [column.strip() for column in text.split(",")],
            lambda _: False,
        ),
    }

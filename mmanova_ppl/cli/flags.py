"""The keywords of `Model`, as command-line flags."""

import argparse
import ast
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mmanova_ppl.cli.matrices import read_correlation, read_relationship
from mmanova_ppl.priors import FAMILIES, NAMED
from mmanova_ppl.support.errors import MmanovaError, unknown
from mmanova_ppl.tables.options import add_read_flags, read_options_from

# A known correlation has a flag of its own.
_CALLS = {each.__name__: each for each in FAMILIES.values() if each.__name__ != "KnownCorrelation"}


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add(
        "--fixed",
        action="append",
        nargs="?",
        const=True,
        metavar="TERMS",
        help="give them a flat prior, as in 'a*b'; repeatable. Alone: every term outside brackets",
    )
    add(
        "--interactions",
        choices=("centred", "centered", "free"),
        help="by default, centred but for terms in brackets",
    )
    add("--missing", choices=("model", "drop"), default="model", help="for rows with gaps")
    add("--standardize", "--standardise", action="store_true", help="weigh the responses alike")
    add("--residual-by", metavar="COLUMN", help="a residual covariance for each of its groups")
    add("--weights", metavar="COLUMN", help="divides each row's residual covariance")
    add(
        "--known-error",
        action="append",
        metavar="RESPONSE=COLUMN",
        help="the column of a response's standard errors; repeatable",
    )
    add(
        "--residual",
        action=argparse.BooleanOptionalAction,
        help="without it, the errors are the known ones alone",
    )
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
        help="a pedigree (animal, parent, parent), or a matrix with the levels as its header",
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
    if family not in _CALLS:
        raise unknown("prior", family, [*NAMED, *_CALLS])
    try:
        call = ast.parse(text.strip() + "()" * ("(" not in text), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
        return _CALLS[family](*map(ast.literal_eval, call.args), **keywords)
    except (SyntaxError, TypeError, ValueError):
        raise MmanovaError(
            f"Cannot read the prior `{text}`. Write it as in InverseWishart(scale=[1, 2], df=3)."
        ) from None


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


def _number_or_text(text: str) -> object:
    for read in (int, float):
        with suppress(ValueError):
            return read(text)
    return text.strip()


def values_by_name(flag: str, items: list[str] | None) -> dict[str, Any] | None:
    """NAME=VALUE items as a dict. Values with commas between them make a list."""

    def read(text: str) -> object:
        values = [_number_or_text(each) for each in text.split(",")]
        return values if values[1:] else values[0]

    return _by_term(flag, items, read, lambda _: False)


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `Model` that the flags gave."""
    read = read_options_from(arguments)
    options = {
        "fixed": arguments.fixed,
        "interactions": arguments.interactions,
        "missing": arguments.missing,
        "standardize": arguments.standardize,
        "residual_by": arguments.residual_by,
        "weights": arguments.weights,
        "known_error": _by_term("--known-error", arguments.known_error, str.strip, lambda _: False),
        "residual": arguments.residual,
        "read": read,
        "priors": _by_term(
            "--priors",
            arguments.priors,
            _prior,
            lambda item: "=" not in item or item.partition("(")[0].strip() in _CALLS,
        ),
        "correlation": _by_term(
            "--correlation",
            arguments.correlation,
            read_correlation,
            lambda item: "=" not in item or Path(item).exists(),
        ),
        "relationship": _by_term(
            "--relationship",
            arguments.relationship,
            lambda path: read_relationship(path, read),
            lambda _: False,
        ),
        "matrix_covariates": _by_term(
            "--matrix-covariates",
            arguments.matrix_covariates,
            lambda text: [column.strip() for column in text.split(",")],
            lambda _: False,
        ),
    }
    return {name: value for name, value in options.items() if value is not None}

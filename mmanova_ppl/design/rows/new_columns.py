"""Read single columns of rows to predict, in the coding of the fitted ones."""

import warnings

import numpy as np

from mmanova_ppl.design.records import Factor
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.table import Table


def require(table: Table, column: str) -> None:
    if column not in table.columns:
        raise MmanovaError(
            f"The new rows lack the column `{column}`; they have {listing(table.columns)}. Add "
            "it. For a level that the table did not have, use any new label."
        )


def _loosely(label: str) -> object:
    try:
        return float(label)
    except ValueError:
        return "".join(label.split()).casefold()


def recode(table: Table, factor: Factor) -> tuple[Integers, tuple[str, ...]]:
    require(table, factor.name)
    codes, labels = table.labels(factor.name)
    if codes.min() < 0:
        raise MmanovaError(
            f"`{factor.name}` is missing in {table.row(int(codes.argmin()))} of the new rows. "
            "Give a fitted label, or any other for a new level."
        )
    places = {label: place for place, label in enumerate(dict.fromkeys(factor.labels + labels))}
    similar = {_loosely(label): label for label in factor.labels}
    for label in list(places)[len(factor.labels) :]:
        if _loosely(label) in similar:
            warnings.warn(
                f"`{label}` is predicted as a new level of `{factor.name}`, though it looks like "
                f"`{similar[_loosely(label)]}`. Spell it that way to use the fitted level.",
                stacklevel=5,
            )
    return np.array([places[label] for label in labels])[codes], tuple(places)


def recode_members(table: Table, factor: Factor) -> tuple[Integers, tuple[str, ...]]:
    """(member, row) codes. A new label is one level, whichever columns it is in."""
    members, labels = [], factor.labels
    for column in factor.columns:
        codes, labels = recode(table, Factor(column, labels))
        members.append(codes)
    return np.array(members), labels


def positive_numbers(table: Table, column: str, allow_zero: bool) -> Floats:
    values = table.numbers(column)
    usable = np.isfinite(values) & ((values >= 0) if allow_zero else (values > 0))
    if not usable.all():
        raise MmanovaError(
            f"`{column}` is {values[usable.argmin()]:g} in {table.row(int(usable.argmin()))} of "
            "the new rows. Give it a positive number."
        )
    return values

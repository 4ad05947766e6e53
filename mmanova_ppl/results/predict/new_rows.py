"""Read rows to predict, in the coding of the fitted design."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Covariate, Factor, Residual, Term
from mmanova_ppl.design.terms.matrix_covariates import read_matrices
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.tables.table import Table, read_table


@dataclass(frozen=True, eq=False)
class Predictors:
    """The right-hand side of some rows.

    Attributes:
        labels: Each factor's fitted labels, then any new ones.
        covariates: Centred values, (row,), or (row, response, response) for a matrix covariate.
        columns: The covariates' columns as they were given.
    """

    count: int
    codes: Mapping[str, Integers]
    labels: Mapping[str, tuple[str, ...]]
    covariates: Mapping[str, Floats]
    columns: Mapping[str, Floats]


def fitted_rows(design: Design) -> Predictors:
    rows = design.rows
    labels = {name: factor.labels for name, factor in design.factors.items()}
    return Predictors(len(rows), rows.codes, labels, {**rows.covariates, **rows.matrices}, {})


def fitted_column(design: Design, column: str) -> Floats:
    """A covariate's column in the fitted rows, recovered from its centred values."""
    for name, covariate in design.covariates.items():
        first, *others = covariate.variables
        if first.column != column or others or covariate.is_matrix:
            continue
        values = design.rows.covariates[name] + covariate.centre
        if (curve := next(iter(covariate.curves), None)) is not None:
            # The first column of a curve is a straight line, which its two ends give.
            ends = np.array([curve.knots[0], curve.knots[-1]])
            if first.part <= 1:
                return ends[0] + (values - curve(ends)[0]) * np.diff(ends) / np.diff(curve(ends))
        elif first.power == 1:
            values = values + covariate.shifts[0]
            return np.exp(values) if first.form == "log" else values
    raise MmanovaError(
        f"`{column}` enters the formula only in a power, product or matrix, so its own values "
        "were not kept. Give some: in `at=`, or for a plot as `along={name: values}`."
    )


def as_table(design: Design, data: object) -> Table:
    """Any table, a dict of columns and constants, or one row, read as the fitted table was."""
    data = data.to_dict() if isinstance(data, pd.Series) else data
    if isinstance(data, Mapping) and not hasattr(data, "dims"):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        try:
            data = pd.DataFrame(dict(data), index=[0] if scalars else None)
        except ValueError:
            raise MmanovaError(
                "The columns given differ in length. Give each one value, or one for each row."
            ) from None
    fitted = design.rows.owner
    table = fitted.like(data) if isinstance(fitted, Table) else read_table(data)
    if not len(table):
        raise MmanovaError("There are no rows or values. Give at least one.")
    return table


def _require(table: Table, column: str) -> None:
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


def _recode(table: Table, factor: Factor) -> tuple[Integers, tuple[str, ...]]:
    _require(table, factor.name)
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


def _numbers(table: Table, column: str, allow_zero: bool) -> Floats:
    values = table.numbers(column)
    usable = np.isfinite(values) & ((values >= 0) if allow_zero else (values > 0))
    if not usable.all():
        raise MmanovaError(
            f"`{column}` is {values[usable.argmin()]:g} in {table.row(int(usable.argmin()))} of "
            "the new rows. Give it a positive number."
        )
    return values


def read_residual(design: Design, data: object) -> tuple[Residual, list[str]]:
    """The groups, weights and known errors of new rows, with notes on what they leave out."""
    fitted, table, notes = design.residual, as_table(design, data), []
    groups = weights = known = None
    if fitted.by is not None:
        name = fitted.by.name
        if name in table.columns:
            groups, labels = _recode(table, fitted.by)
        if groups is None or len(labels) > len(fitted.by.labels):
            raise MmanovaError(
                f"The residual differs by `{name}`, so each new row needs one of its fitted labels "
                f"({listing(fitted.by.labels)}). Give that, or use error=False."
            )
    if fitted.weight_column in table.columns:
        weights = _numbers(table, fitted.weight_column, allow_zero=False)
    elif fitted.weights is not None:
        notes.append("The new rows have no weights, so each has the weight one.")
    if any(column in table.columns for column in fitted.known_columns):
        known = np.zeros((len(table), *design.noise.shape))
        for place, column in enumerate(fitted.known_columns):
            if column is not None:
                _require(table, column)
                errors = _numbers(table, column, allow_zero=True) / design.scales[place]
                known[:, place, place] = errors**2
    elif fitted.known is not None:
        notes.append("The new rows have no known errors, so these are their true values.")
    return replace(fitted, group_of_row=groups, weights=weights, known=known), notes


def _matrices(
    design: Design, covariate: Covariate, table: Table, given: Mapping[str, object]
) -> Floats:
    source = given.get(covariate.name, covariate.columns or None)
    if source is None:
        raise MmanovaError(
            f"The new rows need their own `{covariate.name}`. "
            f"Pass matrix_covariates={{{covariate.name!r}: array}}, with a matrix for each row."
        )
    return read_matrices(covariate.name, source, table, design.responses).values - covariate.centre


def read_rows(
    design: Design, terms: Sequence[Term], data: object, given: Mapping[str, object] | None
) -> Predictors:
    """The columns that these terms need."""
    matrix_covariates = {} if given is None else given
    if not isinstance(matrix_covariates, Mapping):
        raise MmanovaError("`matrix_covariates` takes a dict, with an array for each name.")
    table = as_table(design, data)
    matrix_names = [name for name, each in design.covariates.items() if each.is_matrix]
    for name in matrix_covariates:
        if name not in matrix_names:
            raise unknown("matrix covariate", name, matrix_names)
    codes, labels = {}, {}
    for name in dict.fromkeys(name for term in terms for name in term.factors):
        codes[name], labels[name] = _recode(table, design.factors[name])
    covariates, columns = {}, {}
    for name in dict.fromkeys(term.covariate for term in terms if term.covariate):
        covariate = design.covariates[name]
        if covariate.is_matrix:
            values = _matrices(design, covariate, table, matrix_covariates)
        else:
            for variable in covariate.variables:
                _require(table, variable.column)
                columns[variable.column] = table.numbers(variable.column)
            with np.errstate(all="ignore"):
                values = covariate.evaluate(columns)
        finite = np.isfinite(values).reshape(len(table), -1).all(axis=1)
        if not finite.all():
            raise MmanovaError(
                f"`{name}` is missing or not finite in {table.row(int(finite.argmin()))} of the "
                "new rows. Give it a value, or drop that row."
            )
        covariates[name] = values
    return Predictors(len(table), codes, labels, covariates, columns)

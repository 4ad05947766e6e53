"""Read rows to predict, in the coding of the fitted design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Covariate, Term
from mmanova_ppl.design.rows.new_columns import recode, recode_members, require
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
        members: The codes of each factor of multiple membership, (member, row).
    """

    count: int
    codes: Mapping[str, Integers]
    labels: Mapping[str, tuple[str, ...]]
    covariates: Mapping[str, Floats]
    columns: Mapping[str, Floats]
    offsets: Floats | float
    members: Mapping[str, Integers]


def fitted_rows(design: Design) -> Predictors:
    rows = design.rows
    labels = {name: factor.labels for name, factor in design.factors.items()}
    covariates = {**rows.covariates, **rows.matrices}
    return Predictors(
        len(rows), rows.codes, labels, covariates, {}, design.row_offsets, rows.members
    )


def fitted_column(design: Design, column: str) -> Floats:
    """A covariate's column in the fitted rows, recovered from its centred values if not kept."""
    if column in design.rows.columns:
        return design.rows.columns[column]
    for name, covariate in design.covariates.items():
        first, *others = covariate.variables
        if first.column != column or others or covariate.is_matrix or first.contrast:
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


def _fitted_codes(design: Design, name: str, table: Table) -> Integers:
    """Those of a factor before the bar, whose labels are the columns of a block."""
    factor = design.factors[name]
    codes, labels = recode(table, factor)
    if new := labels[len(factor.labels) :]:
        raise MmanovaError(
            f"`{name}` stands before a `|`, so it has no population from which to draw "
            f"{listing(new)}. Use its fitted labels ({listing(factor.labels, 4)})."
        )
    return codes


def _evaluated(
    design: Design, covariate: Covariate, table: Table, columns: dict[str, Floats]
) -> Floats:
    """A scalar covariate in the new rows. The columns that it takes are added to `columns`."""
    for name in covariate.sources:
        require(table, name)
        columns[name] = table.numbers(name)
    codes = {name: _fitted_codes(design, name, table) for name in covariate.factors}
    with np.errstate(all="ignore"):
        return covariate.evaluate(columns, codes)


def _finite(name: str, values: Floats, table: Table) -> Floats:
    finite = np.isfinite(values).reshape(len(table), -1).all(axis=1)
    if not finite.all():
        raise MmanovaError(
            f"`{name}` is missing or not finite in {table.row(int(finite.argmin()))} of the "
            "new rows. Give it a value, or drop that row."
        )
    return values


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
    codes, members, labels = {}, {}, {}
    for name in dict.fromkeys(name for term in terms for name in term.factors):
        if (factor := design.factors[name]).columns:
            members[name], labels[name] = recode_members(table, factor)
        else:
            codes[name], labels[name] = recode(table, factor)
    covariates, columns = {}, dict[str, Floats]()
    for name in dict.fromkeys(term.covariate for term in terms if term.covariate):
        covariate = design.covariates[name]
        if covariate.is_matrix:
            values = _matrices(design, covariate, table, matrix_covariates)
        else:
            values = _evaluated(design, covariate, table, columns)
        covariates[name] = _finite(name, values, table)
    offsets: Floats | float = 0.0
    if design.offset is not None:
        offsets = _finite(
            design.offset.name, _evaluated(design, design.offset, table, columns), table
        )
    return Predictors(len(table), codes, labels, covariates, columns, offsets, members)

"""Take from a table the rows, factors and covariates that a formula uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mmanova_ppl.design.formula.request import Request
from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import INTERCEPT, Covariate, Factor, Rows, Variable
from mmanova_ppl.design.rows.cells import number_combinations
from mmanova_ppl.design.terms.centring import (
    check_varies,
    choose_pivots,
    covariate_of,
    describe,
    pivot_notes,
)
from mmanova_ppl.design.terms.curves import CURVED, curves_of
from mmanova_ppl.design.terms.expressions import Expression
from mmanova_ppl.design.terms.matrix_covariates import MatrixCovariate, centre_matrices
from mmanova_ppl.design.terms.membership import (
    check_membership_terms,
    membership_notes,
    pooled_labels,
)
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.table import Table


@dataclass(frozen=True)
class Selection:
    """The rows, and the shapes with the name of the covariate that each one was given."""

    shapes: list[Shape]
    rows: Rows
    factors: dict[str, Factor]
    covariates: dict[str, Covariate]
    offset: Covariate | None
    notes: list[str]


@dataclass(frozen=True)
class Usable:
    """The columns as they were read, and the rows that can be fitted.

    Attributes:
        keep: None if that is all of them.
        numbers: The right side's numeric columns, in every row of the table.
        measured: The responses before any logarithm or power, in every row.
        codes, members: As in `Rows`, for the rows that are kept.
    """

    keep: Booleans | None
    numbers: dict[str, Floats]
    measured: list[Floats]
    factors: dict[str, Factor]
    codes: dict[str, Integers]
    members: dict[str, Integers]
    notes: list[str]


def _checked(
    table: Table, column: str, values: Floats, logged: bool
) -> tuple[Floats, Booleans | None]:
    """A column's values, and where they are missing if any are."""
    low, high = values.min(), values.max()
    if not (np.isfinite(low) and np.isfinite(high)) and np.isinf(values).any():
        raise MmanovaError(
            f"`{column}` is infinite in {table.row(int(np.isinf(values).argmax()))}. "
            "Correct the value, or leave it empty to mark it missing."
        )
    if logged and (values <= 0).any():
        raise MmanovaError(
            f"`log({column})` needs positive values, but {table.row(int((values <= 0).argmax()))} "
            f"has {values[values <= 0][0]:g}. Transform the column in the table instead."
        )
    return values, np.isnan(values) if np.isnan(low) else None


def _computed(table: Table, variable: Variable, columns: Mapping[str, Floats]) -> Floats:
    """An expression in every row. It is missing just where one of its columns is."""
    values = variable.argument.evaluate(columns)
    missing = reduce(np.logical_or, (np.isnan(columns[name]) for name in variable.columns))
    if (wrong := ~np.isfinite(values) & ~missing).any():
        row = int(wrong.argmax())
        inputs = ", ".join(f"`{name}` is {columns[name][row]:g}" for name in variable.columns)
        raise MmanovaError(
            f"`{variable.column}` has no finite value in {table.row(row)}, where {inputs}. Change "
            "the expression, or leave the value empty to mark it missing."
        )
    return np.where(missing, np.nan, np.broadcast_to(values, missing.shape))


def _measured(table: Table, response: Variable) -> tuple[Floats, Booleans | None]:
    """A response before any logarithm or power, and where it is missing."""
    columns = {name: table.measurements(name) for name in response.columns}
    if response.expression is None:
        return _checked(table, response.column, columns[response.column], response.form == "log")
    values = _computed(table, response.fitted(columns), columns)
    return _checked(table, response.column, values, logged=False)


def _offset(offsets: Sequence[Variable], columns: Mapping[str, Floats]) -> Covariate | None:
    """The offsets' sum."""
    if not offsets:
        return None
    total = reduce(lambda *pair: Expression("+", pair), (each.argument for each in offsets))
    variable = Variable(total.text, expression=total.fitted(columns))
    return Covariate(" + ".join(each.name for each in offsets), (variable,), (0.0,), 0.0)


def _rows_to_keep(
    n_rows: int,
    responses: Sequence[Booleans | None],
    predictors: Mapping[str, Booleans],
    drop: bool,
) -> tuple[Booleans | None, list[str]]:
    gaps = [gap for gap in responses if gap is not None]
    if not gaps and not predictors:
        return None, []
    absent = sum(gaps, np.zeros(n_rows, dtype=np.int32))
    keep = absent < len(responses)
    empty = routine(f"Dropped {counted((~keep).sum(), 'row')} with no response.")
    notes: list[str] = [] if keep.all() else [empty]
    unplaced = {name: keep & gap for name, gap in predictors.items() if (keep & gap).any()}
    if unplaced:
        lost = np.any(list(unplaced.values()), axis=0)
        counts = ", ".join(f"{gap.sum():,} in {name}" for name, gap in unplaced.items())
        notes.append(f"Dropped {counted(lost.sum(), 'row')} with no label or covariate: {counts}.")
        keep &= ~lost
    partial = keep & (absent > 0)
    if partial.any() and drop:
        notes.append(f"Dropped {counted(partial.sum(), 'row')} with some responses missing.")
        keep &= ~partial
    elif partial.any():
        notes.append(
            routine(
                f"Kept {counted(partial.sum(), 'row')} with some responses missing, and modelled "
                'them as missing at random. missing="drop" (--missing drop) drops them.'
            )
        )
    if not keep.any():
        raise MmanovaError(f"No row is left to fit. {' '.join(notes)} Check those columns.")
    return None if keep.all() else keep, notes


def _factor(
    name: str, codes: Integers, labels: tuple[str, ...], keep: Booleans | None
) -> tuple[Factor, Integers]:
    if keep is not None:
        codes = codes[..., keep]
        used = np.bincount(codes.ravel(), minlength=len(labels)) > 0
        codes = (np.cumsum(used) - 1).astype(codes.dtype)[codes]
        labels = tuple(label for label, occurs in zip(labels, used, strict=True) if occurs)
    if len(labels) < 2:
        raise MmanovaError(
            f"The factor `{name}` has one level, `{labels[0]}`, so it has no variance. Drop it."
        )
    return Factor(name, labels), codes


def usable_rows(
    request: Request,
    matrices: Mapping[str, MatrixCovariate],
    *,
    missing: str,
    unusable: Mapping[str, Booleans],
) -> Usable:
    """Read the used columns, and find the rows that cannot be fitted.

    `unusable` marks more rows to drop, by what they lack.
    """
    table, responses, shapes = request.table, request.responses, request.shapes
    grouping = dict.fromkeys(name for shape in shapes for name in shape.factors)
    grouping |= dict.fromkeys(request.coded_factors)
    check_membership_terms(shapes, request.members, request.flat, matrices)
    labelled = {
        column: table.labels(column)
        for name in grouping
        for column in request.members.get(name, [name])
    }
    scalar = [v for shape in shapes for v in shape.variables if v.column not in matrices]
    logged = {each.column for each in scalar if each.form == "log"}
    numeric = {
        name: _checked(table, name, table.numbers(name), name in logged)
        for name in dict.fromkeys(name for v in (*scalar, *request.offsets) for name in v.columns)
    }
    measured = [_measured(table, each) for each in responses]

    gaps = {name: codes < 0 for name, (codes, _) in labelled.items() if codes.min() < 0}
    gaps |= {name: gap for name, (_, gap) in numeric.items() if gap is not None}
    gaps |= {name: each.gaps for name, each in matrices.items() if each.gaps.any()}
    gaps = {f"`{name}`": gap for name, gap in gaps.items()} | dict(unusable)
    for variable, (values, gap) in zip(responses, measured, strict=True):
        if gap is not None and gap.all():
            check_varies("response", variable.name, values)
    keep, notes = _rows_to_keep(len(table), [gap for _, gap in measured], gaps, missing == "drop")
    factors, codes, members = {}, {}, {}
    for name in grouping:
        if pooled := request.members.get(name):
            factor, members[name] = _factor(name, *pooled_labels(pooled, labelled), keep)
            factors[name] = replace(factor, columns=pooled)
            notes += membership_notes(factors[name], members[name], labelled)
        else:
            factors[name], codes[name] = _factor(name, *labelled[name], keep)
    numbers = {name: values for name, (values, _) in numeric.items()}
    return Usable(keep, numbers, [values for values, _ in measured], factors, codes, members, notes)


def select_rows(
    request: Request, matrices: Mapping[str, MatrixCovariate], usable: Usable
) -> Selection:
    """Compute the responses and the covariates in the usable rows, and centre the covariates."""
    table, whole, keep, codes = request.table, usable.numbers, usable.keep, usable.codes
    shapes = [
        replace(shape, variables=tuple(each.fitted(whole) for each in shape.variables))
        for shape in request.shapes
    ]
    variables = dict.fromkeys(v for s in shapes for v in s.variables if v.column not in matrices)
    offset, notes = _offset(request.offsets, whole), list(usable.notes)
    computed = [v for v in (*variables, *(offset.variables if offset else ())) if v.expression]
    for variable in computed:
        _computed(table, variable, whole)

    chosen = slice(None) if keep is None else keep
    columns = {name: values[chosen] for name, values in whole.items()}
    outcomes = []
    for variable, values in zip(request.responses, usable.measured, strict=True):
        outcome = values[chosen] if variable.power == 1 else values[chosen] ** variable.power
        outcome = np.log(outcome) if variable.form == "log" else outcome
        outcomes.append(outcome - offset.evaluate(columns) if offset else outcome)
        check_varies("response", variable.name, outcomes[-1])

    teams = {
        name: number_combinations(list(own), own.shape[1])[0]
        for name, own in usable.members.items()
    }
    shapes, pivots = choose_pivots(shapes, request.flat, codes | teams)
    covariates, scalars, stacks, centres = {}, {}, {}, []
    curved = [each for each in variables if each.form in CURVED]
    curves = curves_of(curved, columns, notes, has_mean=shapes[0].name == INTERCEPT)
    if curved and keep is not None:
        names = listing(dict.fromkeys(replace(each, part=0).name for each in curved))
        notes.append(
            routine(
                f"The columns of {names} are made from the fitted rows. R uses the dropped rows "
                "too, so its coefficients match only if they are dropped there first."
            )
        )
    for name, shape in {shape.covariate: shape for shape in shapes if shape.covariate}.items():
        if any(each.column in matrices for each in shape.variables):
            centring = pivots[name].centred
            covariates[name], scalars[name], stacks[name] = centre_matrices(
                shape, matrices, chosen, centring
            )
            centres += [f"`{name}` at its mean matrix"] * centring
        else:
            covariates[name], scalars[name] = covariate_of(
                shape, pivots[name], columns, codes, curves
            )
            if pivots[name].centred:
                centres.append(describe(covariates[name], scalars[name], columns))
    if centres:
        notes.append(routine(f"Covariates are centred: {'; '.join(dict.fromkeys(centres))}."))
    notes += pivot_notes(shapes, pivots, columns)
    positions = None if keep is None else np.flatnonzero(keep)
    if offset:
        note = f"Variances and shares are those of each response less `{offset.name}`."
        notes.append(routine(f"{note} Predictions and means include it."))
    inputs = {name: columns[name] for variable in computed for name in variable.columns}
    rows = Rows(tuple(outcomes), codes, scalars, stacks, positions, table, inputs, usable.members)
    return Selection(shapes, rows, usable.factors, covariates, offset, notes)


def standardized(selection: Selection) -> tuple[Selection, Floats]:
    """The selection with each response divided by its standard deviation, and those."""
    rows = selection.rows
    peaks = np.array([np.nanmax(np.abs(column)) for column in rows.responses])
    pairs = zip(rows.responses, peaks, strict=True)
    # Dividing by the peak first lets any finite scale be squared.
    scales = peaks * [np.nanstd(column / peak, ddof=1) for column, peak in pairs]
    scaled = tuple(column / scale for column, scale in zip(rows.responses, scales, strict=True))
    note = routine("Each response was divided by its standard deviation; covariances follow.")
    rows = replace(rows, responses=scaled)
    return replace(selection, rows=rows, notes=[*selection.notes, note]), scales

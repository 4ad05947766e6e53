"""Take from a table the rows, factors and covariates that a formula uses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.matrix_covariates import MatrixCovariate, centre_matrices
from mmanova_ppl.design.records import Covariate, Factor, Rows, Variable
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.tables.table import Table

# Values this close, relative to their size, differ only by the arithmetic that made them.
ROUNDING = 4e-15


@dataclass(frozen=True)
class Selection:
    rows: Rows
    factors: dict[str, Factor]
    covariates: dict[str, Covariate]
    notes: list[str]


def _numbers(table: Table, column: str, logged: bool) -> tuple[Floats, Booleans | None]:
    """A column's values, and where they are missing if any are."""
    values = table.numbers(column)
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


def _check_varies(role: str, name: str, values: Floats) -> None:
    # Most columns show two values at once, which saves a pass over the rest.
    for part in (values[:64], values):
        low, high = np.fmin.reduce(part), np.fmax.reduce(part)
        if high - low > ROUNDING * max(abs(low), abs(high)):
            return
    state = "has no values" if np.isnan(values).all() else "is constant"
    raise MmanovaError(f"The {role} `{name}` {state} in the rows that are fitted. Drop it.")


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
    notes = [] if keep.all() else [f"Dropped {counted((~keep).sum(), 'row')} with no response."]
    unplaced = {name: keep & gap for name, gap in predictors.items() if (keep & gap).any()}
    if unplaced:
        lost = np.any(list(unplaced.values()), axis=0)
        counts = ", ".join(f"{gap.sum():,} in `{name}`" for name, gap in unplaced.items())
        notes.append(f"Dropped {counted(lost.sum(), 'row')} with no label or covariate: {counts}.")
        keep &= ~lost
    partial = keep & (absent > 0)
    if partial.any() and drop:
        notes.append(f"Dropped {counted(partial.sum(), 'row')} with some responses missing.")
        keep &= ~partial
    elif partial.any():
        notes.append(
            f"Kept {counted(partial.sum(), 'row')} with some responses missing, and modelled "
            'them as missing at random. missing="drop" (--missing drop) drops them.'
        )
    if not keep.any():
        raise MmanovaError(f"No row is left to fit. {' '.join(notes)} Check those columns.")
    return None if keep.all() else keep, notes


def _factor(
    name: str, codes: Integers, labels: tuple[str, ...], keep: Booleans | None
) -> tuple[Factor, Integers]:
    if keep is not None:
        codes = codes[keep]
        used = np.bincount(codes, minlength=len(labels)) > 0
        codes = (np.cumsum(used) - 1).astype(codes.dtype)[codes]
        labels = tuple(label for label, occurs in zip(labels, used, strict=True) if occurs)
    if len(labels) < 2:
        raise MmanovaError(
            f"The factor `{name}` has one level, `{labels[0]}`, so it has no variance. Drop it."
        )
    return Factor(name, labels), codes


def _is_shifted(variable: Variable, shape: Shape, alone: Collection[Variable]) -> bool:
    """Whether to centre a variable before a power or product: only if the lower terms are there.

    Without them, centring first would fit another curve than the one that was written.
    """
    lower = [Variable(variable.column)] if variable.power > 1 else []
    lower += [Variable(variable.column, "power", power) for power in range(2, variable.power)]
    lower += [other for other in shape.variables if other != variable]
    return all(each in alone for each in lower)


def _shown(centre: float, spread: float) -> str:
    """A centre, to six digits of its covariate's range."""
    return f"{round(centre, 5 - int(np.floor(np.log10(spread or 1)))) + 0.0:.15g}"


def _covariate(
    name: str, shape: Shape, alone: Collection[Variable], columns: Mapping[str, Floats]
) -> tuple[Covariate, Floats, str]:
    shifts, pieces = [], []
    for variable in shape.variables:
        raw = columns[variable.column]
        base = f"log({variable.column})" if variable.form == "log" else variable.column
        shift = 0.0
        _check_varies("covariate", variable.column, raw)
        if _is_shifted(variable, shape, alone):
            plain = np.log(raw) if variable.form == "log" else raw
            shift = float(plain.mean())
            base = (
                f"({base} {'+' if shift < 0 else '-'} {_shown(abs(shift), float(np.ptp(plain)))})"
            )
        shifts.append(shift)
        pieces.append(base + (f"^{variable.power}" if variable.power > 1 else ""))
    covariate = Covariate(name, shape.variables, tuple(shifts), 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        values = covariate.evaluate(columns)
        centre = float(values.mean())
        values -= centre
        too_large = not values @ values < 1e200
    if too_large:
        raise MmanovaError(f"The covariate `{name}` is too large to square. Change its units.")
    _check_varies("covariate", name, values + centre)
    spread = float(np.ptp(values))
    if len(pieces) == 1 and shape.variables[0].power == 1:
        told = f"`{name}` at {_shown(shifts[0], spread)}"
    else:
        told = f"`{name}`, taken as {' × '.join(pieces)}, at {_shown(centre, spread)}"
    return replace(covariate, centre=centre), values, told


def _looks_like_labels(values: Floats) -> bool:
    head = values[:10_000]
    whole = (head == np.round(head)).all() and (values == np.round(values)).all()
    return bool(whole and (np.ptp(values) + 1 < len(values) or len(np.unique(head)) < len(head)))


def select_rows(
    table: Table,
    responses: Sequence[Variable],
    shapes: Sequence[Shape],
    matrices: Mapping[str, MatrixCovariate],
    *,
    missing: str,
) -> Selection:
    """Read the used columns, drop the rows that cannot be fitted, and centre the covariates."""
    labelled = {name: table.labels(name) for shape in shapes for name in shape.factors}
    variables = [v for shape in shapes for v in shape.variables if v.column not in matrices]
    logged = {each.column for each in [*variables, *responses] if each.form == "log"}
    numeric = {v.column: _numbers(table, v.column, v.column in logged) for v in variables}
    measured = [_numbers(table, each.column, each.form == "log") for each in responses]

    gaps = {name: codes < 0 for name, (codes, _) in labelled.items() if codes.min() < 0}
    gaps |= {name: gap for name, (_, gap) in numeric.items() if gap is not None}
    gaps |= {name: each.gaps for name, each in matrices.items() if each.gaps.any()}
    for variable, (values, gap) in zip(responses, measured, strict=True):
        if gap is not None and gap.all():
            _check_varies("response", variable.name, values)
    keep, notes = _rows_to_keep(len(table), [gap for _, gap in measured], gaps, missing == "drop")
    chosen = slice(None) if keep is None else keep

    outcomes = []
    for variable, (values, _) in zip(responses, measured, strict=True):
        outcome = values[chosen] if variable.power == 1 else values[chosen] ** variable.power
        outcomes.append(np.log(outcome) if variable.form == "log" else outcome)
        _check_varies("response", variable.name, outcomes[-1])

    factors, codes = {}, {}
    for name, (column, labels) in labelled.items():
        factors[name], codes[name] = _factor(name, column, labels, keep)

    columns = {name: values[chosen] for name, (values, _) in numeric.items()}
    alone = {shape.variables[0] for shape in shapes if len(shape.variables) == 1}
    covariates, scalars, stacks, centres = {}, {}, {}, []
    for name, shape in {shape.covariate: shape for shape in shapes if shape.covariate}.items():
        if any(each.column in matrices for each in shape.variables):
            covariates[name], scalars[name], stacks[name] = centre_matrices(shape, matrices, chosen)
            centres.append(f"`{name}` at its mean matrix")
        else:
            covariates[name], scalars[name], told = _covariate(name, shape, alone, columns)
            centres.append(told)
    if centres:
        notes.append(f"Covariates are centred: {'; '.join(centres)}.")
    whole = [name for name, values in columns.items() if _looks_like_labels(values)]
    if whole:
        notes.append(
            f"Taken as numbers, though whole and repeated: {listing(whole)}. "
            f"If they label groups, write C({whole[0]})."
        )
    positions = None if keep is None else np.flatnonzero(keep)
    rows = Rows(tuple(outcomes), codes, scalars, stacks, positions, table)
    return Selection(rows, factors, covariates, notes)

"""`y | se(s)` as the options `known_error` and `residual`."""

from dataclasses import replace

import numpy as np

from mmanova_ppl.design.formula.request import Request
from mmanova_ppl.design.rows.row_errors import RowErrors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.notes import routine


def _computed(request: Request) -> Floats:
    """The known covariances, (row, response, response)."""
    table, names = request.table, [each.name for each in request.responses]
    known = np.zeros((len(table), len(names), len(names)))
    for each in request.standard_errors:
        columns = {name: table.numbers(name) for name in each.variable.columns}
        values, place = each.variable.fitted(columns).values(columns), names.index(each.response)
        if (negative := np.flatnonzero(values < 0)).size:
            raise MmanovaError(
                f"The standard error `{each.variable.name}` is negative in "
                f"{table.row(int(negative[0]))}. Correct it."
            )
        known[:, place, place] = values**2
    return known


def with_standard_errors(errors: RowErrors, request: Request) -> RowErrors:
    """As in brms, they are the only errors unless `sigma=TRUE`."""
    if not (given := request.standard_errors):
        return errors
    if errors.known is not None:
        raise MmanovaError("Both `se()` and `known_error` give known errors. Keep one of the two.")
    has_residual = any(each.has_residual for each in given)
    if has_residual and not errors.residual:
        raise MmanovaError("`sigma=TRUE` keeps the residual that residual=False removes. Drop one.")
    without = [each.response for each in given if not each.has_residual]
    if without and len(without) < len(request.responses):
        raise MmanovaError(
            f"`se()` leaves `{without[0]}` without a residual, but all responses have one or none. "
            "Write `sigma=TRUE` in each `se()`, or give every response one without it."
        )
    if without and (errors.weights is not None or errors.by is not None):
        raise MmanovaError(
            "`weights` and `residual_by` act on the residual, which `se()` removes. Write "
            "`sigma=TRUE` in it."
        )
    if without:
        request.table.note(
            routine("As in brms, `se()` without `sigma=TRUE` leaves no residual beside it.")
        )
    is_computed = any(each.variable.expression for each in given)
    known = _computed(request) if is_computed else {x.response: x.variable.column for x in given}
    return replace(errors, known=known, residual=has_residual)

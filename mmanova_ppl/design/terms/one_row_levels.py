"""Terms with one row a level, which no table can tell from the residual. One of the two must go."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.rows.cells import Cells, number_combinations
from mmanova_ppl.design.rows.row_errors import FittedErrors
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.notes import routine


class Kept(NamedTuple):
    shapes: list[Shape]
    has_residual: bool
    notes: list[str]


def _has_one_row_a_level(shape: Shape, cells: Cells) -> bool:
    if cells.has_members(shape):
        return False
    columns, n_rows = [cells.codes[name] for name in shape.factors], len(cells.counts)
    return cells.counts.max() == 1 and len(number_combinations(columns, n_rows)[1]) == n_rows


def term_or_residual(
    shapes: Sequence[Shape],
    cells: Cells,
    errors: FittedErrors,
    *,
    flat: Collection[str],
    related: Collection[str],
) -> Kept:
    """An interaction gives way to the residual. A lone factor is an error."""
    if not errors.has_residual:
        return Kept(list(shapes), False, [])
    single = [s for s in shapes if s.name not in related and _has_one_row_a_level(s, cells)]
    for shape in (each for each in single if len(each.factors) < 2):
        count = len(cells.counts)
        raise MmanovaError(
            f"`{shape.name}` has {count:,} levels in {count:,} rows, so it cannot be told "
            "from the residual. Drop it, or add replicates."
        )
    notes = [routine(f"`{s.name}` has one row a cell, so it is the residual.") for s in single]
    return Kept([shape for shape in shapes if shape not in single], True, notes)

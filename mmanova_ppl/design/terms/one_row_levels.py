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
    """An interaction gives way to the residual. Beside known errors, a lone factor replaces it."""
    if not errors.has_residual:
        return Kept(list(shapes), False, [])
    single = [s for s in shapes if s.name not in related and _has_one_row_a_level(s, cells)]
    lone = [shape for shape in single if len(shape.factors) < 2]
    sampled = [shape for shape in lone if shape.name not in flat and shape.covariate is None]
    if sampled and not errors.needs_residual:
        note = (
            f"`{sampled[0].name}` has one row a level, so it is the heterogeneity, and there is no "
            "residual beside it."
        )
        return Kept(list(shapes), False, [routine(note)])
    if lone:
        count, advice = len(cells.counts), "Drop it, or add replicates."
        if sampled and errors.are_known and errors.needs_residual:
            advice = (
                "Drop it: the residual is then the heterogeneity. It cannot replace the residual "
                f"here, as {errors.needs_residual.cause}."
            )
        raise MmanovaError(
            f"`{lone[0].name}` has {count:,} levels in {count:,} rows, so it cannot be told from "
            f"the residual. {advice}"
        )
    notes = [f"`{shape.name}` has one row a cell, so it is the residual." for shape in single]
    if errors.needs_residual:
        notes = list(map(routine, notes))
    else:
        notes = [f"{note} With residual=False it is shown under its own name." for note in notes]
    return Kept([shape for shape in shapes if shape not in single], True, notes)

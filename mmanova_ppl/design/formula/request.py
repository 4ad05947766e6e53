"""The first stage: what a formula and its options ask for, before any row is read."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

from mmanova_ppl.design.formula.additions import StandardErrors
from mmanova_ppl.design.formula.fixed import Fixed, fixed_terms
from mmanova_ppl.design.formula.lists import (
    check_partial_terms,
    combined,
    merged_shapes,
    parse_formulas,
)
from mmanova_ppl.design.formula.parse import ParsedFormula
from mmanova_ppl.design.formula.shapes import Shape, by_name, find_names, shapes_of
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.design.terms.matrix_covariates import column_names
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.table import Table


@dataclass(frozen=True)
class Request:
    """A formula, read against a table's columns.

    Attributes:
        table: Spanning the columns that are used.
        text: The predictors that hold labels and not numbers.
        fixed: The terms that the user made flat.
        flat: Those, and the terms that have no factor and no prior on a covariance.
        relationship: What was given, under the name of a term, a source or a block.
        members: The columns of each factor that is written as `mm(g1, g2)`.
    """

    table: Table
    responses: Sequence[Variable]
    shapes: list[Shape]
    offsets: Sequence[Variable]
    standard_errors: Sequence[StandardErrors]
    text: set[str]
    fixed: set[str]
    flat: set[str]
    relationship: dict[str, object]
    members: dict[str, tuple[str, ...]]
    has_intercept: bool
    notes: list[str]

    @property
    def coded_factors(self) -> list[str]:
        """The factors that stand before a bar."""
        return [*dict.fromkeys(v.column for s in self.shapes for v in s.variables if v.contrast)]


def _responses(
    parsed: ParsedFormula, table: Table, used: set[str], reserved: Collection[str]
) -> tuple[Sequence[Variable], list[str]]:
    if parsed.responses is not None:
        both = [each.columns[0] for each in parsed.responses if used.issuperset(each.columns)]
        if both:
            raise MmanovaError(f"`{both[0]}` is on both sides of the formula. Keep it on one.")
        return parsed.responses, []
    names = table.numeric_columns(besides={*used, *reserved})
    if not names:
        raise MmanovaError("`.` finds no numeric column that is not a term. Name the responses.")
    return [Variable(name) for name in names], [routine(f"`.` stands for {listing(names, 20)}.")]


def read_request(
    formula: str,
    table: Table,
    *,
    fixed: Fixed,
    relationship: Mapping[str, object] | None,
    matrix_covariates: Mapping[str, object],
    with_covariance: Iterable[str],
    reserved: Collection[str],
    labels: Mapping[str, Sequence[str]] | None = None,
) -> Request:
    """`reserved` holds the columns that other options use.

    `labels` are those of the factors before a bar. By default they are the whole table's.
    """
    columns = [*table.columns, *matrix_covariates]
    formulas = parse_formulas(formula, columns)
    parsed = combined(formulas)
    variables = [variable for term in parsed.terms for variable in term]
    predictors = dict.fromkeys(name for variable in variables for name in variable.columns)
    used = set(predictors)
    for name, value in matrix_covariates.items():
        if name not in used or Variable(name, "factor") in variables:
            raise MmanovaError(f"Write the matrix covariate `{name}` in the formula, without C().")
        used.update(column_names(value))
    for variable in (*variables, *parsed.offsets, *(parsed.responses or ())):
        computed = variable.expression or variable not in variables
        for name in (each for each in variable.columns if computed and each in matrix_covariates):
            raise MmanovaError(
                f"`{variable.name}` cannot use the matrix covariate `{name}`, which only a factor "
                "may multiply. Compute what you need, and give it a name of its own."
            )
    others = (*parsed.offsets, *(each.variable for each in parsed.standard_errors))
    reserved = {*reserved, *(name for each in others for name in each.columns)}
    responses, notes = _responses(parsed, table, used, reserved)
    measured = {name for each in responses for name in each.columns}
    table = table.spanning((used - set(matrix_covariates)) | measured | reserved)

    def labels_of(name: str) -> Sequence[str]:
        return table.labels(name)[1] if labels is None else labels[name]

    # A column that is only ever a factor is not read as numbers, which could fail.
    wrapped = {v.column for v in variables if v.form in ("factor", "ide")}
    text = {
        name
        for name in predictors
        if name not in wrapped and name not in matrix_covariates and not table.is_numeric(name)
    }
    own = [shapes_of(each, text, labels_of) for each in formulas]
    both = wrapped & {name for s in chain(*own) for each in s.variables for name in each.columns}
    if labelled := {name for name in both if not _holds_numbers(table, name)}:
        text |= labelled
        own = [shapes_of(each, text, labels_of) for each in formulas]
    shapes = merged_shapes(formulas, own)

    names = [*dict.fromkeys(n for s in shapes for n in (s.source, s.name, s.block) if n)]
    batches = {name for text in with_covariance for name in find_names(text, names)}
    flat, on_fixed = fixed_terms(fixed, parsed, shapes, columns)
    common = {s.name for s in shapes if not s.factors and not {s.name, s.source} & batches}
    check_partial_terms(parsed, shapes, flat, matrix_covariates)
    related = {} if relationship is None else by_name(relationship, names, "relationship")
    return Request(
        table=table,
        responses=responses,
        shapes=shapes,
        offsets=parsed.offsets,
        standard_errors=parsed.standard_errors,
        text=text,
        fixed=flat,
        flat=flat | common,
        relationship=related,
        members={each.column: each.members for each in variables if each.members},
        has_intercept=parsed.has_intercept,
        notes=[*parsed.notes, *notes, *on_fixed],
    )


def _holds_numbers(table: Table, column: str) -> bool:
    try:
        return table.is_numeric(column)
    except MmanovaError:
        return False

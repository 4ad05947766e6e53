"""From a formula and a table to a `Design`, step by step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design import responses as response_checks
from mmanova_ppl.design.cells import summarise
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.flat import reduce_flat_terms, with_free_df
from mmanova_ppl.design.formula.parse import ParsedFormula, parse_formula
from mmanova_ppl.design.formula.shapes import by_name, find_name, shapes_of
from mmanova_ppl.design.least_squares import fit_residual
from mmanova_ppl.design.matrix_covariates import column_names, read_matrices
from mmanova_ppl.design.orthogonality import find_obstacles, oblique_pairs
from mmanova_ppl.design.records import RESIDUAL, Rows, Variable
from mmanova_ppl.design.rows import select_rows
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms import absorbed_by_residual, build_terms
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing
from mmanova_ppl.support.limits import check_responses
from mmanova_ppl.tables.table import Table


def _responses(
    parsed: ParsedFormula, table: Table, used: set[str]
) -> tuple[Sequence[Variable], list[str]]:
    if parsed.responses is not None:
        both = [each.column for each in parsed.responses if each.column in used]
        if both:
            raise MmanovaError(f"`{both[0]}` is on both sides of the formula. Keep it on one.")
        return parsed.responses, []
    names = table.numeric_columns(besides=used)
    if not names:
        raise MmanovaError("`.` finds no numeric column that is not a term. Name the responses.")
    return [Variable(name) for name in names], [f"`.` stands for {listing(names, 20)}."]


def _lost_slope_notes(parsed: ParsedFormula) -> list[str]:
    """In lme4, `year + (1|year)` is a trend and a batch. Here the column is only a factor."""
    alone = [term[0] for term in parsed.terms if len(term) == 1]
    return [
        f"`{each.column}` is a factor everywhere, because of C(), so it has no slope. "
        "For a trend as well, copy the column under another name."
        for each in alone
        if each.form == "factor" and Variable(each.column) in alone
    ]


def _standardized(rows: Rows) -> tuple[Rows, np.ndarray]:
    peaks = np.array([np.nanmax(np.abs(column)) for column in rows.responses])
    pairs = zip(rows.responses, peaks, strict=True)
    # Dividing by the peak first lets any finite scale be squared.
    scales = peaks * [np.nanstd(column / peak, ddof=1) for column, peak in pairs]
    scaled = tuple(column / scale for column, scale in zip(rows.responses, scales, strict=True))
    return replace(rows, responses=scaled), scales


def _check_fixed_levels_are_measured(design: Structure) -> None:
    for place in np.flatnonzero(np.isnan(design.cells.scatter.diagonal())):
        present = ~np.isnan(design.rows.responses[place])
        for term in (term for term in design.terms if term.flat and term.factors):
            counts = np.bincount(design.row_levels(term)[present], minlength=term.size)
            if not counts.all():
                level = ":".join(design.level_labels(term)[counts.argmin()])
                raise MmanovaError(
                    f"`{design.responses[place]}` is missing in every row of `{level}`, a level "
                    f"of the fixed term `{term.name}`. Take it out of `fixed`, or drop those rows."
                )


def _with_flat_terms_reduced(
    structure: Structure,
) -> tuple[Structure, tuple[str, ...], list[str]]:
    """The structure less its dependent directions, its obstacles to the closed form, and notes."""
    oblique = oblique_pairs(structure)
    terms, notes = reduce_flat_terms(structure, oblique)
    structure = replace(structure, terms=terms)
    oblique = [(structure.term(left.name), structure.term(right.name)) for left, right in oblique]
    obstacles = find_obstacles(structure, oblique)
    if obstacles:
        structure = replace(structure, terms=with_free_df(structure))
    return structure, obstacles, notes


def with_responses(design: Design, responses: Floats) -> Design:
    """The design for other (row, response) values, which are missing in the same places."""
    design = design.on(replace(design.rows, responses=tuple(responses.T.copy()), owner=None))
    fitted = response_checks.residual_from(design, *fit_residual(design, design.is_orthogonal))
    return design.with_residual(scatter=fitted.scatter, estimate=fitted.estimate)


def build_design(
    formula: str,
    table: Table,
    *,
    fixed: str | Iterable[str] | None = (),
    interactions: str | None = None,
    missing: str = "model",
    standardize: bool = False,
    relationship: Mapping[str, object] | None = None,
    matrix_covariates: Mapping[str, object] | None = None,
    with_covariance: Iterable[str] = (),
    known_correlation: bool = False,
) -> Design:
    """Analyse the design. The options are those of `Model`."""
    interactions = "centred" if interactions in ("centered", None) else interactions
    check_choice("interactions", interactions, ("centred", "free"))
    check_choice("missing", missing, ("model", "drop"))
    given = {} if matrix_covariates is None else matrix_covariates
    if not isinstance(given, Mapping) or any(name in table.columns for name in given):
        raise MmanovaError("`matrix_covariates` takes a dict whose keys are not column names.")
    if not len(table):
        raise MmanovaError("The table has no rows. Check the file or the filter that made it.")

    parsed = parse_formula(formula, [*table.columns, *given])
    variables = [variable for term in parsed.terms for variable in term]
    used = {variable.column for variable in variables}
    for name, value in given.items():
        if name not in used or Variable(name, "factor") in variables:
            raise MmanovaError(f"Write the matrix covariate `{name}` in the formula, without C().")
        used.update(column_names(value))
    responses, notes = _responses(parsed, table, used | set(given))
    notes += _lost_slope_notes(parsed)
    table = table.spanning((used - set(given)) | {each.column for each in responses})
    check_responses(len(responses), known_correlation)
    factor_names = {variable.column for variable in variables if variable.form == "factor"}
    factor_names |= {
        name
        for name in dict.fromkeys(variable.column for variable in variables)
        if name not in factor_names and name not in given and not table.is_numeric(name)
    }
    shapes = shapes_of(parsed.terms, factor_names)
    names = [shape.name for shape in shapes]
    listed = fixed if isinstance(fixed, Iterable) and not isinstance(fixed, str) else [fixed]
    flat = {find_name(text, names, "fixed") for text in listed if text is not None}
    batches = {find_name(text, [*names, RESIDUAL], "priors") for text in with_covariance}
    flat |= {shape.name for shape in shapes if not shape.factors} - batches
    related = {} if relationship is None else by_name(relationship, names, "relationship")

    matrices = {name: read_matrices(name, given[name], table, len(responses)) for name in given}
    selection = select_rows(table, responses, shapes, matrices, missing=missing)
    rows, scales = selection.rows, np.ones(len(responses))
    notes = [*table.notes, *notes, *selection.notes]
    if standardize:
        rows, scales = _standardized(rows)
        notes.append("Each response was divided by its standard deviation; covariances follow.")

    with np.errstate(over="ignore", invalid="ignore"):
        cells = summarise(rows, shapes)
    absorbed = absorbed_by_residual(shapes, cells, related)
    notes += [f"`{shape.name}` has one row a cell, so it is the residual." for shape in absorbed]
    terms, contrasts = build_terms(
        [shape for shape in shapes if shape not in absorbed],
        cells,
        selection.factors,
        flat=flat,
        interactions=interactions,
        relationship=related,
    )
    structure = Structure(
        responses=tuple(variable.name for variable in responses),
        factors=selection.factors,
        covariates=selection.covariates,
        terms=terms,
        rows=rows,
        known_cells=[cells],
        known_contrasts=contrasts,
    )
    response_checks.check_magnitudes(structure)
    _check_fixed_levels_are_measured(structure)
    structure, obstacles, dependencies = _with_flat_terms_reduced(structure)
    notes += dependencies
    residual = response_checks.residual_from(structure, *fit_residual(structure, not obstacles))
    if not known_correlation:
        notes += response_checks.check_residuals(structure, residual)
    notes += response_checks.scale_notes(structure)
    return Design(
        **vars(structure),
        formula=formula,
        interactions=interactions,
        scales=scales,
        residual=residual,
        obstacles=obstacles,
        notes=tuple(notes),
    )

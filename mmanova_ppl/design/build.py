"""From a formula and a table to a `Design`, in stages that each return a complete record.

`Request` holds the terms as written, `Selection` the rows, `Structure` the terms with their
levels, and `Design` the residual as well.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from mmanova_ppl.design.checks import hints, identification
from mmanova_ppl.design.checks.coded_blocks import check_coded_blocks, coding_notes
from mmanova_ppl.design.checks.label_hints import nesting_hints, number_hints
from mmanova_ppl.design.checks.leftovers import Leftovers
from mmanova_ppl.design.checks.orthogonality import find_obstacles, oblique_pairs
from mmanova_ppl.design.checks.responses import (
    check_magnitudes,
    discrete_notes,
    scale_notes,
    without_values,
)
from mmanova_ppl.design.checks.serial import serial_notes
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.fixed import Fixed
from mmanova_ppl.design.formula.lists import Formulas, formula_text, shapes_of_each_formula
from mmanova_ppl.design.formula.request import Request, read_request
from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.linear.errors import errors_of
from mmanova_ppl.design.records import DIFFERENT_TERMS, Residual, Term
from mmanova_ppl.design.relatives.related import relate
from mmanova_ppl.design.rows.cells import summarise
from mmanova_ppl.design.rows.least_squares import NormalEquations
from mmanova_ppl.design.rows.residuals import fit_residual, with_estimate
from mmanova_ppl.design.rows.row_errors import FittedErrors, RowErrors
from mmanova_ppl.design.rows.selection import Selection, select_rows, standardized, usable_rows
from mmanova_ppl.design.rows.standard_errors import with_standard_errors
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.constraints import centred_factors, constraint_notes
from mmanova_ppl.design.terms.flat import overlapping_terms, reduce_flat_terms, with_free_df
from mmanova_ppl.design.terms.held_means import with_held_means
from mmanova_ppl.design.terms.levels import build_terms
from mmanova_ppl.design.terms.matrix_covariates import read_matrices
from mmanova_ppl.design.terms.merging import merged_structure
from mmanova_ppl.design.terms.one_row_levels import term_or_residual
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, check_choice, listing
from mmanova_ppl.support.limits import check_responses
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.table import Table


def _structures(
    request: Request, selection: Selection, interactions: str | None, errors: FittedErrors
) -> tuple[list[Structure], bool, list[str]]:
    """Each formula's terms with their levels and margins; whether there is a residual; notes."""
    shapes = selection.shapes
    with np.errstate(over="ignore", invalid="ignore"):
        cells = summarise(selection.rows, shapes)
    related, factors, notes = relate(
        request.relationship, shapes, request.flat, cells, selection.factors
    )
    kept = term_or_residual(shapes, cells, errors, flat=request.flat, related=related)
    shapes = kept.shapes
    unconstrained = {*request.flat, *related, *(s.name for s in shapes if cells.has_members(s))}
    structures, notes = [], notes + kept.notes
    for own in shapes_of_each_formula(shapes, len(request.responses)):
        terms, contrasts = build_terms(
            own,
            cells,
            flat=request.flat,
            centred=centred_factors(own, request.fixed, unconstrained, interactions),
            related=related,
            has_residual=kept.has_residual,
        )
        structure = Structure(
            responses=tuple(variable.name for variable in request.responses),
            factors=factors,
            covariates=selection.covariates,
            terms=terms,
            rows=selection.rows,
            known_cells=[cells],
            known_contrasts=contrasts,
        )
        structures.append(with_held_means(structure))
        check_magnitudes(structures[-1])
        check_coded_blocks(structures[-1], kept.has_residual)
        notes += constraint_notes(terms)
    return structures, kept.has_residual, list(dict.fromkeys(notes))


def _reduced(structure: Structure) -> tuple[Structure, tuple[str, ...], list[str]]:
    """The structure less its dependent directions, its obstacles to the closed form, and notes."""
    oblique = oblique_pairs(structure)
    terms, notes = reduce_flat_terms(structure, oblique)
    structure = replace(structure, terms=terms)
    oblique = [(structure.term(left.name), structure.term(right.name)) for left, right in oblique]
    obstacles = find_obstacles(structure, oblique)
    if obstacles:
        structure = replace(structure, terms=with_free_df(structure))
    elif any(structure.term(name).factors for name in overlapping_terms(structure)):
        notes.append(
            routine(
                f"The fixed terms {listing(overlapping_terms(structure))} are unbalanced, so their "
                "classical tests are sequential: each allows only for those written before it. The "
                "posterior does not depend on that order."
            )
        )
    return structure, obstacles, notes


def _merged(
    structures: list[Structure], shapes: list[Shape]
) -> tuple[Structure, tuple[str, ...], list[str]]:
    """`_reduced` for each formula alone, since only a response's own terms can overlap."""
    if len(structures) == 1:
        return _reduced(structures[0])
    parts, obstacles, notes = zip(*map(_reduced, structures), strict=True)
    reasons = dict.fromkeys(chain([DIFFERENT_TERMS], *obstacles))
    return merged_structure(shapes, parts), tuple(reasons), list(dict.fromkeys(chain(*notes)))


def _weighted(structure: Structure, weights: Floats | None) -> tuple[Term, ...]:
    """The terms with r_b = Σ w x² / n_b."""
    if weights is None:
        return structure.terms

    def replication(term: Term) -> float:
        squares = structure.row_weights(term) ** 2 * structure.row_concentrations(term)
        return float(weights @ squares) / term.n_observed

    return tuple(replace(term, replication=replication(term)) for term in structure.terms)


def build_design(
    formula: Formulas,
    table: Table,
    *,
    fixed: Fixed = (),
    interactions: str | None = None,
    missing: str = "model",
    standardize: bool = False,
    relationship: Mapping[str, object] | None = None,
    matrix_covariates: Mapping[str, object] | None = None,
    residual_by: str | None = None,
    weights: Any = None,
    known_error: Any = None,
    residual: bool = True,
    with_covariance: Iterable[str] = (),
    known_correlation: bool = False,
) -> Design:
    """Analyse the design. The options are those of `Model`."""
    interactions = "centred" if interactions == "centered" else interactions
    if interactions is not None:
        check_choice("interactions", interactions, ("centred", "free"))
    check_choice("missing", missing, ("model", "drop"))
    given = {} if matrix_covariates is None else matrix_covariates
    if not isinstance(given, Mapping) or any(name in table.columns for name in given):
        raise MmanovaError("`matrix_covariates` takes a dict whose keys are not column names.")
    if not len(table):
        raise MmanovaError("The table has no rows. Check the file or the filter that made it.")
    errors = RowErrors(residual_by, weights, known_error, residual)

    text = formula_text(formula)
    read = partial(
        read_request,
        text,
        table,
        fixed=fixed,
        relationship=relationship,
        matrix_covariates=given,
        with_covariance=with_covariance,
        reserved=errors.columns(table),
    )
    request = read()
    errors = with_standard_errors(errors, request)
    table, d = request.table, len(request.responses)
    check_responses(d, known_correlation)
    responses = [each.name for each in request.responses]
    matrices = {name: read_matrices(name, given[name], table, responses) for name in given}
    usable = usable_rows(request, matrices, missing=missing, unusable=errors.unusable(table))
    if request.coded_factors:
        # A label whose rows were all dropped has no column, and cannot be the reference.
        request = read(labels={name: each.labels for name, each in usable.factors.items()})
    selection = select_rows(request, matrices, usable)
    on_values = discrete_notes(responses, selection.rows.responses) if errors.known is None else []
    selection, scales = standardized(selection) if standardize else (selection, np.ones(d))

    given_errors = errors.fitted(table, selection.rows, responses, scales)
    structures, has_residual, on_terms = _structures(request, selection, interactions, given_errors)
    structure, obstacles, on_flat_terms = _merged(structures, selection.shapes)
    fields: dict[str, Any] = given_errors.fields | ({} if has_residual else {"groups": ()})
    fit = fit_residual(structure, fields.get("weights"), orthogonal=not obstacles)
    record = Residual(int(fit.dfs.min()), fit.scatter, fit.estimate, **fields)
    row_errors = errors_of(record, len(structure.rows))
    terms, unidentified = identification.judge_terms(structure, record.groups)
    unidentified += identification.judge_residual(structure, row_errors, fit)
    found = identification.without_repeats(unidentified)
    fit = with_estimate(structure, record, fit)
    record = replace(record, estimate=fit.estimate)
    clear = without_values(structure, record.vague_values(by_weight=True))
    left = Leftovers(structure, record, fit)
    notes = (
        *table.notes,
        *request.notes,
        *selection.notes,
        *on_terms,
        *on_flat_terms,
        *(fit.check(structure) if has_residual and not known_correlation else []),
        *on_values,
        *scale_notes(clear),
        *identification.identification_notes(found),
        *number_hints(left, selection.shapes, table),
        *hints.fixed_hints(structure, selection.shapes, request.text),
        *hints.interaction_hints(structure, selection.shapes),
        *dict.fromkeys(chain(*map(coding_notes, structures))),
        *hints.relationship_hints(structure),
        *([] if known_correlation else nesting_hints(left)),
        *serial_notes(left),
        *hints.long_table_hints(structure.responses, table),
    )
    structure = replace(
        structure, terms=_weighted(replace(structure, terms=terms), record.counted_weights)
    )
    return Design(
        **vars(structure),
        formula=text,
        interactions=interactions,
        scales=scales,
        residual=record,
        obstacles=(*obstacles, *row_errors.obstacles),
        notes=notes,
        unidentified=found,
        has_intercept=request.has_intercept,
        offset=selection.offset,
    )


def with_responses(
    design: Design,
    responses: Floats,
    *,
    check: bool = True,
    equations: NormalEquations | None = None,
) -> Design:
    """The design for other (row, response) values, which are missing in the same places.

    With `check`, it refuses those that the terms fit exactly or that are collinear.
    """
    design = design.on(replace(design.rows, responses=tuple(responses.T.copy()), owner=None))
    fit = fit_residual(
        design, design.residual.weights, orthogonal=design.is_orthogonal, equations=equations
    )
    fit = with_estimate(design, design.residual, fit)
    if check and design.has_residual:
        fit.check(design)
    return design.with_residual(scatter=fit.scatter, estimate=fit.estimate)

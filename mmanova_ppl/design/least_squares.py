"""Least-squares levels and the residuals' scatter, from the cells."""

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.cells import CHUNK, Cells, scatter_of, summarise
from mmanova_ppl.design.flat import coefficient_slices, joint_gram, joint_terms
from mmanova_ppl.design.gram import GramSolver
from mmanova_ppl.design.records import Rows, Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Floats

# Below this share of the total, subtracting sums of squares would keep too few digits.
CANCELLATION = 1e-5


def level_estimates(design: Structure, term: Term) -> Floats:
    """β̂: the level means with the margins removed, (level, response).

    These are the least-squares levels if the design is orthogonal, and rough ones otherwise.
    """
    sums, sizes = design.cells.sums(term), design.cells.replications(term)
    if np.isnan(sums).any():
        present = ~np.isnan(responses := design.rows.response_matrix() - design.cells.shift)
        places = design.row_levels(term), np.arange(len(responses))
        transposed = sparse.csr_array((design.row_weights(term), places), (term.size, len(present)))
        sums, sizes = transposed @ np.nan_to_num(responses), transposed.power(2) @ present
    sizes = sizes.reshape(term.size, -1)
    means = np.divide(sums, sizes, np.zeros(sums.shape), where=sizes > 0)
    return design.contrasts(term).project(means)


def joint_coefficients(design: Structure) -> Floats:
    """The coefficients of `joint_terms` for the shifted responses, in an orthogonal design."""
    flats = joint_terms(design)
    if not flats:
        return np.zeros((0, len(design.responses)))
    sums = np.vstack([design.flat_basis(term).T @ design.cells.sums(term) for term in flats])
    return linalg.cho_solve(linalg.cho_factor(joint_gram(design, flats)), sums)


def _orthogonal_fit(design: Structure) -> tuple[dict[str, Floats], int]:
    flats = joint_terms(design)
    coefficients = joint_coefficients(design)
    levels = {t.name: level_estimates(design, t) for t in design.terms if t.basis is None}
    for term, place in zip(flats, coefficient_slices(flats), strict=True):
        levels[term.name] = design.flat_basis(term) @ coefficients[place]
    return levels, sum(term.df for term in design.terms)


def _general_fit(design: Structure, cells: Cells) -> tuple[dict[str, Floats], int]:
    covered = {name for term in design.terms for name in term.margins}
    terms = sorted((t for t in design.terms if t.name not in covered), key=lambda t: -t.size)
    gram = sparse.block_array([[cells.gram(a, b) for b in terms] for a in terms], format="csr")
    solver = GramSolver(gram, terms[0].size)
    solution = solver.solve(np.vstack([cells.sums(term) for term in terms]))
    parts = np.split(solution, np.cumsum([term.size for term in terms])[:-1])
    rank = sum(term.df for term in design.terms) if solver.rank is None else solver.rank
    return {term.name: part for term, part in zip(terms, parts, strict=True)}, rank


def _scatter_from_rows(
    design: Structure, rows: Rows, shift: Floats, levels: dict[str, Floats]
) -> Floats:
    scatter = np.zeros((len(shift), len(shift)))
    step = max(CHUNK, *(term.size for term in design.terms))
    for start in range(0, len(rows), step):
        part = design.on(rows.select(slice(start, start + step)))
        errors = part.rows.response_matrix() - shift
        for name, values in levels.items():
            term = design.term(name)
            errors -= part.row_weights(term)[:, None] * values[part.row_levels(term)]
        scatter += scatter_of(errors)
    return scatter


def fit_residual(design: Structure, orthogonal: bool | None = None) -> tuple[int, Floats]:
    """The residual's degrees of freedom and scatter, from the rows that have every response."""
    rows, cells = design.rows, design.cells
    if np.isnan(cells.scatter.diagonal()).any():
        rows = rows.select(np.isnan(rows.response_matrix()).sum(axis=1) == 0)
        if not len(rows):
            return 0, np.zeros(cells.scatter.shape)
        cells = summarise(rows, design.terms)
    if orthogonal is None:
        orthogonal = getattr(design, "is_orthogonal", False)
    levels, rank = _orthogonal_fit(design) if orthogonal else _general_fit(design, cells)
    df = max(len(rows) - rank, 0)
    if len(rows) < len(cells.shift):
        # With so few rows, going back to them is the cheaper way as well.
        return df, _scatter_from_rows(design, rows, cells.shift, levels)
    fitted = np.vstack(list(levels.values()))
    scatter = cells.scatter - fitted.T @ np.vstack([cells.sums(design.term(n)) for n in levels])
    scatter = (scatter + scatter.T) / 2
    if df < len(scatter):
        accurate = all(scatter.diagonal() > CANCELLATION * cells.scatter.diagonal())
    else:
        _, failed = linalg.lapack.dpotrf(scatter - CANCELLATION * np.diag(cells.scatter.diagonal()))
        accurate = not failed
    return df, scatter if accurate else _scatter_from_rows(design, rows, cells.shift, levels)

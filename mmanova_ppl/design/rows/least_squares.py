"""Least-squares levels and the residuals' scatter, from the cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import CHUNK, Cells, scatter_of, summarise
from mmanova_ppl.design.rows.gram import GramSolver
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.flat import coefficient_slices, joint_gram, joint_terms
from mmanova_ppl.support.arrays import Floats

# Below this share of the total, subtracting sums of squares would keep too few digits.
CANCELLATION = 1e-5


def level_estimates(design: Structure, term: Term) -> Floats:
    """β̂: the level means with the margins removed, (level, response).

    These are the least-squares levels if the design is orthogonal, and rough ones otherwise.
    """
    sums, replications = design.cells.sums(term), design.cells.replications(term)
    if np.isnan(sums).any():
        present = ~np.isnan(responses := design.rows.response_matrix() - design.cells.shift)
        transposed = design.indicators(term).T
        sums, replications = transposed @ np.nan_to_num(responses), transposed.power(2) @ present
    replications = replications.reshape(term.n_levels, -1)
    means = np.divide(sums, replications, np.zeros(sums.shape), where=replications > 0)
    return design.contrasts(term).project(means)


def joint_estimates(design: Structure, terms: Sequence[Term]) -> list[Floats]:
    """β̂ of terms on the same levels, whose columns have the same cross-products C in each level."""
    alone = [level_estimates(design, term) for term in terms]
    if len(terms) == 1:
        return alone
    cells, counted = design.cells, design.cells.concentrations(terms[0])
    products = np.array([[(counted * cells.weights(a, b)).sum() for b in terms] for a in terms])
    return list(np.tensordot(np.linalg.solve(products, np.diag(products.diagonal())), alone, 1))


def joint_coefficients(design: Structure) -> Floats:
    """The coefficients of `joint_terms` for the shifted responses, in an orthogonal design."""
    flats = joint_terms(design)
    if not flats:
        return np.zeros((0, len(design.responses)))
    sums = np.vstack([design.flat_basis(term).T @ design.cells.sums(term) for term in flats])
    return linalg.cho_solve(linalg.cho_factor(joint_gram(design, flats)), sums)


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """A fit of every term as if it were fixed.

    Attributes:
        levels: By term, one of the solutions for the responses less `cells.shift`.
        cells: Those that were fitted, with their weights.
    """

    design: Structure
    cells: Cells
    weights: Floats | None
    levels: dict[str, Floats]
    rank: int

    @property
    def df(self) -> int:
        return max(len(self.design.rows) - self.rank, 0)

    def residuals(self, chosen: slice = slice(None)) -> Floats:
        """Some rows' residuals, each times the root of its weight."""
        part = self.design.on(self.design.rows.select(chosen))
        errors = part.rows.response_matrix() - self.cells.shift
        for name, values in self.levels.items():
            errors -= part.indicators(part.term(name)) @ values
        return errors if self.weights is None else errors * np.sqrt(self.weights[chosen, None])

    def scatter(self) -> Floats:
        """The residuals' sum of squares and products: from the cells, where that is accurate."""
        design, total = self.design, self.cells.scatter
        if len(design.rows) >= len(total):
            sums = np.vstack([self.cells.sums(design.term(name)) for name in self.levels])
            scatter = total - np.vstack(list(self.levels.values())).T @ sums
            scatter = (scatter + scatter.T) / 2
            margin = scatter - CANCELLATION * np.diag(total.diagonal())
            if all(margin.diagonal() > 0) if self.df < len(total) else _is_definite(margin):
                return scatter
        step = max(CHUNK, *(term.n_levels for term in design.terms))
        parts = (slice(start, start + step) for start in range(0, len(design.rows), step))
        return sum((scatter_of(self.residuals(part)) for part in parts), np.zeros(total.shape))


def _is_definite(matrix: Floats) -> bool:
    return not linalg.lapack.dpotrf(matrix)[1]


def _by_projection(design: Structure) -> tuple[dict[str, Floats], int]:
    flats = joint_terms(design)
    coefficients = joint_coefficients(design)
    blocks: dict[str, list[Term]] = {}
    for term in (term for term in design.terms if term.basis is None):
        blocks.setdefault(term.block or term.name, []).append(term)
    levels = {
        term.name: values
        for terms in blocks.values()
        for term, values in zip(terms, joint_estimates(design, terms), strict=True)
    }
    for term, place in zip(flats, coefficient_slices(flats), strict=True):
        levels[term.name] = design.flat_basis(term) @ coefficients[place]
    return levels, sum(term.df for term in design.terms)


class NormalEquations:
    """The terms' cross-products, factorised. They serve any responses on the same rows."""

    def __init__(self, design: Structure, cells: Cells) -> None:
        # A copy in `ide()` adds no column, and nor does a margin.
        distinct = {(frozenset(t.factors), t.covariate): t for t in design.terms}.values()
        covered = {name for term in distinct for name in term.margins}
        terms = [term for term in distinct if term.name not in covered]
        # Only levels that share no row can be eliminated one by one.
        apart = [term for term in terms if not cells.has_members(term)]
        largest = max(apart or terms, key=lambda term: term.n_levels)
        leading = [
            term
            for term in apart
            if term.factors == largest.factors and np.array_equal(term.levels, largest.levels)
        ]
        self._terms = terms = leading + [term for term in terms if term not in leading]
        gram = sparse.block_array([[cells.gram(a, b) for b in terms] for a in terms], format="csr")
        self._solver = solver = GramSolver(
            gram, largest.n_levels if leading else 0, max(len(leading), 1)
        )
        self._rank = sum(term.free_df for term in distinct) if solver.rank is None else solver.rank

    def solve(self, cells: Cells) -> tuple[dict[str, Floats], int]:
        terms = self._terms
        solution = self._solver.solve(np.vstack([cells.sums(term) for term in terms]))
        parts = np.split(solution, np.cumsum([term.n_levels for term in terms])[:-1])
        return {term.name: part for term, part in zip(terms, parts, strict=True)}, self._rank


def least_squares(
    design: Structure,
    weights: Floats | None = None,
    *,
    orthogonal: bool = False,
    equations: NormalEquations | None = None,
) -> LeastSquares:
    """Fit rows that have every response. Orthogonal terms need no equations solved."""
    cells = design.cells if weights is None else summarise(design.rows, design.terms, weights)
    if orthogonal:
        return LeastSquares(design, cells, weights, *_by_projection(design))
    equations = equations or NormalEquations(design, cells)
    return LeastSquares(design, cells, weights, *equations.solve(cells))

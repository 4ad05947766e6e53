"""The quadratic forms that make up the log density of the coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.gibbs.layout.coefficients import Span
from mmanova_ppl.gibbs.layout.matrices import Matrix, entries, pruned, split, times, widened
from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Slots:
    """Several sources' Gram matrices, with a row for each source and coefficient that meet.

    Attributes:
        gram: (slot, coefficient).
        norms: The root of each slot's own entry of `gram`. Zeros for a prior, which is exact.
        steps: For rows of data, the two factors of Xᵀ, (slot, row).
    """

    sources: Integers
    coefficients: Integers
    gram: Matrix
    norms: Floats
    steps: tuple[Matrix, ...] = ()

    def scores(self, values: Floats) -> Floats:
        return self.steps[0] @ (self.steps[1] @ values)


def row_scales(design: Design) -> Floats:
    """Rows are multiplied by the roots of their weights, after which all have weight one."""
    weights = design.residual.weights
    return np.ones(len(design.rows)) if weights is None else np.sqrt(weights)


def indicators(design: Design) -> dict[str, Matrix]:
    """Each term's Z, (row, level)."""
    scales, starts = row_scales(design), np.arange(len(design.rows) + 1)
    return {
        term.name: Matrix(
            (design.row_weights(term) * scales, design.row_levels(term), starts),
            shape=(len(scales), term.n_levels),
        )
        for term in design.terms
    }


def row_slots(rows: Matrix, basis: Matrix, sources: Integers) -> Slots:
    """The cross-products of X = `rows` @ `basis` within each source. X is never formed."""
    by_level, level_sources, levels = split(rows, sources)
    by_coefficient, slot_sources, coefficients = split(basis[levels], level_sources)
    gram = times(by_coefficient, times(by_level @ rows, basis))
    squares = np.abs(entries(gram, coefficients))
    totals = np.bincount(coefficients, squares, basis.shape[1])
    gram = pruned(gram, np.sqrt(squares), np.sqrt(totals))
    return Slots(slot_sources, coefficients, gram, np.sqrt(squares), (by_coefficient, by_level))


def prior_slots(spans: Sequence[Span], first_source: int, width: int) -> Slots:
    """A source for each span and pair of its terms, in that order."""
    grams, sources, coefficients = [Matrix((0, width))], [np.zeros(0, int)], [np.zeros(0, int)]
    for span in spans:
        for own in span.places:
            for other in span.places:
                sources.append(np.full(span.count, first_source + len(grams) - 1))
                coefficients.append(own)
                grams.append(widened(span.precision, width, other[0]))
    gram = sparse.vstack(grams, format="csr")
    return Slots(
        np.concatenate(sources), np.concatenate(coefficients), gram, np.zeros(gram.shape[0])
    )


@dataclass(frozen=True, eq=False)
class Kinds:
    """The rows that lack a response or have known errors, gathered by their errors' covariance.

    Attributes:
        rows: In the order of their kinds, which are in the order of their groups.
        of_row: The kind of each of `rows`.
        examples: A row of each kind.
        patterns: (pattern, response) whether it is observed.
        pattern_of_kind: Each kind's place in `patterns`.
    """

    rows: Integers
    of_row: Integers
    examples: Integers
    patterns: np.ndarray
    pattern_of_kind: Integers


def groups_of(design: Design) -> Integers:
    groups = design.residual.group_of_row
    return np.zeros(len(design.rows), np.intp) if groups is None else groups.astype(np.intp)


def known_errors(design: Design, rows: Integers) -> Floats:
    """The known covariances of some scaled rows. A missing response has none."""
    assert design.residual.known is not None
    return np.nan_to_num(design.residual.known[rows]) * row_scales(design)[rows, None, None] ** 2


def kinds_of(design: Design) -> Kinds:
    observed = ~np.isnan(design.rows.response_matrix())
    has_known = design.residual.known is not None
    rows = np.flatnonzero(~observed.all(axis=1) | has_known)
    patterns, pattern_of_row = np.unique(observed[rows], axis=0, return_inverse=True)
    keys = [groups_of(design)[rows], pattern_of_row.ravel()]
    if has_known:
        keys += list(known_errors(design, rows).reshape(len(rows), -1).T)
    _, firsts, kinds = np.unique(np.array(keys).T, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(kinds.ravel(), kind="stable")
    return Kinds(rows[order], kinds.ravel()[order], rows[firsts], patterns, keys[1][firsts])

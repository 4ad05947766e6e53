"""The rows as a sparse regression on the levels, reduced to cross-products.

Responses are whitened by a rough Σ_ε, and each row is scaled by the root of its rough precision.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Columns:
    """A term's part of the regression.

    Attributes:
        frame: Turns a working level into the user's units. It is the whitening factor, except
            for a matrix covariate.
        mixers: A matrix covariate is one scalar covariate for each entry that it uses. That
            covariate's effect is the level times the entry's mixer.
        matrix: (row, level), or (row, entry × level) for a matrix covariate.
        information: For a matrix covariate, each level's mean precision.
    """

    term: Term
    frame: Floats
    matrix: sparse.csr_array
    mixers: Floats | None = None
    information: Floats | None = None

    def effects(self, levels: Floats) -> Floats:
        """What the columns of `matrix` multiply."""
        if self.mixers is None:
            return levels
        return (levels @ self.mixers).reshape(self.matrix.shape[1], len(self.frame))

    def pull_back(self, effects: Floats) -> Floats:
        """The transpose of `effects`."""
        if self.mixers is None:
            return effects
        return (effects.reshape(len(self.mixers), self.term.n_levels, -1) @ self.mixers.mT).sum(
            axis=0
        )


@dataclass(frozen=True, eq=False)
class Regression:
    """Rows that lack the same responses share a pattern.

    Attributes:
        whitener: Lower triangular. A response vector is this times its whitened form.
        observed: (pattern, response).
        views: Orthonormal rows that span what each pattern sees of a whitened vector, padded
            with zero rows where a response is missing.
        columns: `matrix` with each pattern's rows in columns of their own, unused ones dropped.
        gram: The cross-products of `columns` with `matrix`.
        column_effect: For each of `columns`, the column of `matrix` that it came from.
    """

    terms: tuple[Columns, ...]
    responses: Floats
    whitener: Floats
    matrix: sparse.csr_array
    observed: Booleans
    row_pattern: Integers
    views: Floats
    columns: sparse.csr_array
    gram: sparse.csr_array
    column_effect: Integers
    column_pattern: Integers

    @property
    def response_axes(self) -> Floats:
        """Turns a whitened vector into one whose entries can be treated one by one.

        That takes the responses themselves if some are missing, and otherwise any axes do.
        """
        if self.observed.all():
            return np.eye(len(self.whitener))
        return self.whitener / np.linalg.norm(self.whitener, axis=1, keepdims=True)

    def errors(self, effects: Floats) -> Floats:
        """Whitened errors. What stands in for a missing response is outside the row's view."""
        errors = self.responses - self.matrix @ (effects @ self.whitener.T)
        return np.nan_to_num(errors) @ np.linalg.inv(self.whitener).T


def regression_of(
    design: Design, terms: list[Term], whitener: Floats, weights: Floats
) -> Regression:
    roots = np.sqrt(weights)
    parts = tuple(_columns(design, term, whitener, roots) for term in terms)
    matrix = sparse.hstack([part.matrix for part in parts], format="csr")
    responses = design.rows.response_matrix() * roots[:, None]
    seen = ~np.isnan(responses)
    if seen.all():
        observed, row_pattern = seen[:1], np.zeros(len(seen), int)
    else:
        observed, row_pattern = np.unique(seen, axis=0, return_inverse=True)
    views = np.zeros((len(observed), *whitener.shape))
    for view, present in zip(views, observed, strict=True):
        view[present] = (
            np.eye(len(view)) if present.all() else np.linalg.qr(whitener[present].T).Q.T
        )

    width = matrix.shape[1]
    keys = np.repeat(row_pattern, np.diff(matrix.indptr)) * width + matrix.indices
    used, indices = np.unique(keys, return_inverse=True)
    columns = sparse.csr_array((matrix.data, indices, matrix.indptr), (len(seen), len(used)))
    gram = (columns.T @ matrix).tocsr()
    patterns, effects = np.divmod(used, width)
    return Regression(
        parts,
        responses,
        whitener,
        matrix,
        observed,
        row_pattern,
        views,
        columns,
        gram,
        effects,
        patterns,
    )


def _columns(design: Design, term: Term, whitener: Floats, roots: Floats) -> Columns:
    levels = design.row_levels(term).astype(np.intp)

    def indicator(weights: Floats) -> sparse.csr_array:
        entries = (weights * roots, levels, np.arange(len(levels) + 1))
        return sparse.csr_array(entries, (len(levels), term.n_levels))

    if term.covariate not in design.rows.matrices:
        return Columns(term, whitener, indicator(design.row_weights(term)))

    matrices = design.rows.matrices[str(term.covariate)]
    inverse = np.linalg.inv(whitener)
    whitened = inverse @ matrices * roots[:, None, None]
    # In this frame an average row says equally much about every direction of a level.
    precision = np.einsum("nji,njk->ik", whitened, whitened) / len(levels)
    frame = np.linalg.inv(np.linalg.cholesky(precision)).T
    information = np.bincount(levels, ((whitened @ frame) ** 2).sum(axis=(1, 2)), term.n_levels)
    entries = np.argwhere(matrices.any(axis=0))
    return Columns(
        term,
        frame,
        sparse.hstack([indicator(matrices[:, j, k]) for j, k in entries], format="csr"),
        np.stack([np.outer(frame[k], inverse[:, j]) for j, k in entries]),
        information / len(frame),
    )

"""The rows as a sparse regression on the levels, reduced to cross-products.

Responses are whitened by a rough Σ_ε. The cost of the likelihood then depends on the pairs of
levels that occur together, and not on the number of rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.mcmc.algebra import Tensor
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Block:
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

    def effects(self, levels: Tensor) -> Tensor:
        """What the columns of `matrix` multiply. `levels` may be a stack of draws."""
        if self.mixers is None:
            return levels
        shape = (self.matrix.shape[1], len(self.frame))
        mixed = levels[..., None, :, :] @ self.mixers
        return mixed.reshape(shape if levels.ndim == 2 else (-1, *shape))

    def pull_back(self, effects: Floats) -> Floats:
        """The transpose of `effects`."""
        if self.mixers is None:
            return effects
        return (effects.reshape(len(self.mixers), self.term.size, -1) @ self.mixers.mT).sum(axis=0)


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

    blocks: tuple[Block, ...]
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

    def scatters(self, errors: Floats) -> Floats:
        """Each pattern's sum of squares and products."""
        parts = (errors[self.row_pattern == pattern] for pattern in range(len(self.observed)))
        return np.stack([part.T @ part for part in parts])


def regression_of(design: Design, terms: list[Term], whitener: Floats) -> Regression:
    blocks = tuple(_block(design, term, whitener) for term in terms)
    matrix = sparse.hstack([block.matrix for block in blocks], format="csr")
    responses = design.rows.response_matrix()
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
        blocks,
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


def _block(design: Design, term: Term, whitener: Floats) -> Block:
    levels = design.row_levels(term).astype(np.intp)

    def indicator(weights: Floats) -> sparse.csr_array:
        entries = (np.array(weights, dtype=float), levels, np.arange(len(levels) + 1))
        return sparse.csr_array(entries, (len(levels), term.size))

    if term.covariate not in design.rows.matrices:
        return Block(term, whitener, indicator(design.row_weights(term)))

    matrices = design.rows.matrices[str(term.covariate)]
    inverse = np.linalg.inv(whitener)
    whitened = inverse @ matrices
    # In this frame an average row says equally much about every direction of a level.
    precision = np.einsum("nji,njk->ik", whitened, whitened) / len(levels)
    frame = np.linalg.inv(np.linalg.cholesky(precision)).T
    information = np.bincount(levels, ((whitened @ frame) ** 2).sum(axis=(1, 2)), term.size)
    entries = np.argwhere(matrices.any(axis=0))
    return Block(
        term,
        frame,
        sparse.hstack([indicator(matrices[:, j, k]) for j, k in entries], format="csr"),
        np.stack([np.outer(frame[k], inverse[:, j]) for j, k in entries]),
        information / len(frame),
    )

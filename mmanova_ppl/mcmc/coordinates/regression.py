"""The rows as one sparse regression y = Z u + e on the levels, reduced to cross-products.

Each row is multiplied by the root of its rough precision. Levels and errors are whitened.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Columns:
    """A term's part of Z.

    A matrix covariate M adds M u to a row. That is written as Σ_jk M_jk (u L_jk): one scalar
    covariate for each entry of M that is used, whose effect is the level times a loading L_jk.

    Attributes:
        to_units: Turns a whitened level into the user's units. It is the regression's
            `error_root`, except for a matrix covariate.
        matrix: (row, level), or (row, entry × level) for a matrix covariate.
        loadings: For a matrix covariate, L as (entry, d, d).
        information: For a matrix covariate, each level's mean precision.
    """

    term: Term
    to_units: Floats
    matrix: sparse.csr_array
    loadings: Floats | None = None
    information: Floats | None = None

    def effects(self, levels: Floats) -> Floats:
        """What the columns of `matrix` multiply."""
        if self.loadings is None:
            return levels
        return (levels @ self.loadings).reshape(self.matrix.shape[1], len(self.to_units))

    def effects_transposed(self, values: Floats) -> Floats:
        """The transpose of the linear map `effects`."""
        if self.loadings is None:
            return values
        by_entry = values.reshape(len(self.loadings), self.term.n_levels, -1)
        return (by_entry @ self.loadings.mT).sum(axis=0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression:
    """Rows that lack the same responses share a pattern.

    Attributes:
        responses: y in the user's units, (row, response). NaN where it is missing.
        error_root: The lower root of the pilot Σ_ε. A vector is this times its whitened form.
        matrix: Z, with the `terms` side by side.
        observed: (pattern, response).
        projectors: (pattern, d, d), onto what each pattern sees of a whitened vector.
        by_pattern: Z with each pattern's rows in columns of their own, and unused ones dropped.
        gram: The cross-products of `by_pattern` with Z.
        source_column: For each column of `by_pattern`, the column of Z that it came from.
        column_pattern: For each column of `by_pattern`, its pattern.
    """

    terms: tuple[Columns, ...]
    responses: Floats
    error_root: Floats
    matrix: sparse.csr_array
    observed: Booleans
    row_pattern: Integers
    projectors: Floats
    by_pattern: sparse.csr_array
    gram: sparse.csr_array
    source_column: Integers
    column_pattern: Integers

    @property
    def whitening(self) -> Floats:
        """The inverse of `error_root`."""
        return np.linalg.inv(self.error_root)

    @property
    def response_axes(self) -> Floats:
        """Turns a whitened vector into one whose entries can be treated one by one.

        That takes the responses themselves if some are missing, and otherwise any axes do.
        """
        if self.observed.all():
            return np.eye(len(self.error_root))
        return self.error_root / np.linalg.norm(self.error_root, axis=1, keepdims=True)

    def effects(self, levels: list[Floats]) -> Floats:
        """What the columns of Z multiply, from each term's whitened levels."""
        pairs = zip(self.terms, levels, strict=True)
        return np.concatenate([columns.effects(values) for columns, values in pairs])

    def errors(self, levels: list[Floats]) -> Floats:
        """y - Z u, whitened. A row's projector removes what stands in for a missing response."""
        errors = self.responses - self.matrix @ (self.effects(levels) @ self.error_root.T)
        return np.nan_to_num(errors) @ self.whitening.T


def regression_of(
    design: Design, terms: list[Term], error_root: Floats, weights: Floats
) -> Regression:
    """`weights` are the rows' rough precisions."""
    scales = np.sqrt(weights)
    parts = tuple(_columns(design, term, error_root, scales) for term in terms)
    matrix = sparse.hstack([part.matrix for part in parts], format="csr")
    responses = design.rows.response_matrix() * scales[:, None]
    seen = ~np.isnan(responses)
    if seen.all():
        observed, row_pattern = seen[:1], np.zeros(len(seen), int)
    else:
        observed, row_pattern = np.unique(seen, axis=0, return_inverse=True)

    width = matrix.shape[1]
    keys = np.repeat(row_pattern, np.diff(matrix.indptr)) * width + matrix.indices
    used, indices = np.unique(keys, return_inverse=True)
    by_pattern = sparse.csr_array((matrix.data, indices, matrix.indptr), (len(seen), len(used)))
    return Regression(
        terms=parts,
        responses=responses,
        error_root=error_root,
        matrix=matrix,
        observed=observed,
        row_pattern=row_pattern,
        projectors=_projectors(error_root, observed),
        by_pattern=by_pattern,
        gram=(by_pattern.T @ matrix).tocsr(),
        source_column=used % width,
        column_pattern=used // width,
    )


def _projectors(error_root: Floats, observed: Booleans) -> Floats:
    """Onto the span of the rows of `error_root` that each pattern has."""
    bases = np.zeros((len(observed), *error_root.shape))
    for basis, present in zip(bases, observed, strict=True):
        whole = present.all()
        basis[present] = np.eye(len(basis)) if whole else np.linalg.qr(error_root[present].T).Q.T
    return bases.mT @ bases


def _columns(design: Design, term: Term, error_root: Floats, scales: Floats) -> Columns:
    if term.covariate not in design.rows.matrices:
        return Columns(term, error_root, design.indicators(term, scales))

    matrices, factors = design.rows.matrices[str(term.covariate)], replace(term, covariate=None)
    whitening = np.linalg.inv(error_root)
    whitened = whitening @ matrices * scales[:, None, None]
    # On this scale an average row says equally much about every direction of a level.
    precision = np.einsum("nji,njk->ik", whitened, whitened) / len(scales)
    to_units = np.linalg.inv(np.linalg.cholesky(precision)).T
    information = design.indicators(factors).T @ ((whitened @ to_units) ** 2).sum(axis=(1, 2))
    entries = np.argwhere(matrices.any(axis=0))
    parts = [design.indicators(factors, matrices[:, j, k] * scales) for j, k in entries]
    return Columns(
        term,
        to_units,
        matrix=sparse.hstack(parts, format="csr"),
        loadings=np.stack([np.outer(to_units[k], whitening[:, j]) for j, k in entries]),
        information=information / len(to_units),
    )

"""Least squares for many tables on one orthogonal design."""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.analytic.levels import Estimates, few_rows
from mmanova_ppl.analytic.subspaces import Subspace
from mmanova_ppl.design.checks.responses import COLLINEAR
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.terms.flat import joint_gram, joint_terms
from mmanova_ppl.support.arrays import Booleans, Floats


def _by_table(columns: Floats, d: int) -> Floats:
    """(row, table × response) as (table, row, response)."""
    shape = len(columns), columns.shape[1] // d, d
    return np.ascontiguousarray(columns.reshape(shape).swapaxes(0, 1))


class Solver:
    """The design's projections, worked out once.

    Only sparse products and one LAPACK call for each table touch the responses, so a table's
    numbers do not depend on which others came with it.
    """

    def __init__(
        self, design: Design, subspaces: Sequence[Subspace], by_level: bool = False
    ) -> None:
        """Unless `by_level`, each subspace's estimates are rotated into a few rows."""
        self._by_level = by_level
        self._design, self._subspaces, flats = design, [], joint_terms(design)
        for subspace in subspaces:
            columns = [design.indicators(term) for term in subspace.terms]
            weights = np.linalg.inv(subspace.replication)
            means = [reduce(add, map(mul, columns, row)).T for row in weights]
            self._subspaces.append((subspace.terms[0], columns, means))
        parts = (design.indicators(t) @ design.flat_basis(t) for t in flats)
        flat = np.hstack([np.zeros((len(design.rows), 0)), *parts])
        solved = linalg.cho_solve(linalg.cho_factor(joint_gram(design, flats)), flat.T)
        self._flat_columns, self._flat_solver = sparse.csr_array(flat), sparse.csr_array(solved)

    def solve(self, responses: Floats) -> dict[int, Estimates]:
        """By place, those of (table, row, response) `responses` that leave a regular residual."""
        shifts = responses[:, 0] * self._design.has_mean
        d, shifted = responses.shape[-1], responses - shifts[:, None]
        peaks = np.abs(shifted).max(axis=1)
        left = shifted.swapaxes(0, 1).reshape(responses.shape[1], -1).copy()
        coefficients = self._flat_solver @ left
        left -= self._flat_columns @ coefficients
        estimates = []
        for term, columns, means in self._subspaces:
            found = [self._design.contrasts(term).project(mean @ left) for mean in means]
            for column, values in zip(columns, found, strict=True):
                left -= column @ values
            side_by_side = np.concatenate([_by_table(values, d) for values in found], axis=-1)
            units = np.tile(peaks, len(found))
            estimates.append(
                side_by_side if self._by_level else few_rows(side_by_side, units, term.df)
            )
        residuals = _by_table(left, d)
        scatters = residuals.mT @ residuals
        singular = self._is_singular(scatters, 1e-12 * peaks + 1e-15 * np.abs(responses[:, 0]))
        others = _by_table(coefficients, d), shifts, scatters
        return {
            int(place): Estimates(
                [each[place, ..., None] for each in estimates],
                others[0][place, ..., None],
                others[1][place, ..., None],
                others[2][place, ..., None],
            )
            for place in np.flatnonzero(~singular)
        }

    def _is_singular(self, scatters: Floats, rounding: Floats) -> Booleans:
        """Whether the terms fit a response, or a weighted sum of them, exactly."""
        deviations = np.sqrt(np.einsum("sii->si", scatters))
        exactly = (deviations <= rounding * np.sqrt(self._design.residual.df)).any(axis=1)
        deviations[exactly] = 1
        correlations = scatters / deviations[:, None] / deviations[..., None]
        return exactly | (np.linalg.eigvalsh(correlations)[:, 0] < COLLINEAR)


def side_by_side(tables: Sequence[Estimates], draws: int) -> Estimates:
    """Several tables along the last axis, with `draws` each."""

    def repeated(*arrays: Floats) -> Floats:
        return np.concatenate(arrays, axis=-1).repeat(draws, axis=-1)

    return Estimates(
        list(map(repeated, *(each.contrasts for each in tables))),
        repeated(*(each.coefficients for each in tables)),
        repeated(*(each.shift for each in tables)),
        repeated(*(each.residual_scatter for each in tables)),
        len(tables),
    )

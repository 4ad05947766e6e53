"""Least squares for many sets of responses on one orthogonal design."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.flat import joint_gram, joint_terms
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.responses import COLLINEAR
from mmanova_ppl.support.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Reduced:
    """All that the posterior needs from one set of responses.

    Attributes:
        estimates: For each term with a stratum, a few rows whose scatter is B_b.
        coefficients: Those of the jointly solved flat terms, for the responses less `shift`.
        singular: The terms fit a response, or a weighted sum of them, exactly.
    """

    estimates: dict[str, Floats]
    coefficients: Floats
    shift: Floats
    residual_scatter: Floats
    singular: bool


def _indicators(design: Design, term: Term) -> sparse.csr_array:
    """Z, (row, level)."""
    places = np.arange(len(design.rows)), design.row_levels(term)
    return sparse.csr_array((design.row_weights(term), places), (len(design.rows), term.size))


def _by_set(columns: Floats, size: int) -> Floats:
    """(row, set × response) as (set, row, response)."""
    return np.ascontiguousarray(columns.reshape(len(columns), -1, size).swapaxes(0, 1))


def few_rows(estimates: Floats, scale: Floats, df: int) -> Floats:
    """At most `df` rows with the scatter of (..., level, response) `estimates`."""
    directions = np.linalg.svd(estimates / scale[..., None, :], full_matrices=False)[0]
    return directions[..., :df].mT @ estimates


class Reducer:
    """The design's projections, worked out once.

    Only sparse products and one LAPACK call for each set touch the responses, so a set's
    numbers do not depend on which others came with it.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.indicators = {t.name: _indicators(design, t) for t in design.terms if t.basis is None}
        flats = joint_terms(design)
        columns = np.hstack([_indicators(design, t) @ design.flat_basis(t) for t in flats])
        solved = linalg.cho_solve(linalg.cho_factor(joint_gram(design, flats)), columns.T)
        self._flat_columns, self._flat_solver = sparse.csr_array(columns), sparse.csr_array(solved)

    def reduce(self, responses: Floats) -> Iterator[Reduced]:
        """Least squares for all of (set, row, response) `responses` together."""
        design, size = self.design, responses.shape[-1]
        shifted = responses - responses[:, :1]
        left = shifted.swapaxes(0, 1).reshape(len(design.rows), -1).copy()
        coefficients = self._flat_solver @ left
        left -= self._flat_columns @ coefficients
        estimates = {}
        for name, indicators in self.indicators.items():
            term = design.term(name)
            estimates[name] = design.contrasts(term).project(indicators.T @ left / term.replication)
            left -= indicators @ estimates[name]
        residuals = _by_set(left, size)
        scatters = residuals.mT @ residuals
        peaks = np.abs(shifted).max(axis=1)
        singular = self._is_singular(scatters, 1e-12 * peaks + 1e-15 * np.abs(responses[:, 0]))
        few = {
            name: few_rows(_by_set(values, size), peaks, design.term(name).df)
            for name, values in estimates.items()
        }
        for place, flat in enumerate(_by_set(coefficients, size)):
            rows = {name: values[place] for name, values in few.items()}
            yield Reduced(rows, flat, responses[place, 0], scatters[place], bool(singular[place]))

    def _is_singular(self, scatters: Floats, rounding: Floats) -> Booleans:
        deviations = np.sqrt(np.einsum("sii->si", scatters))
        exactly = (deviations <= rounding * np.sqrt(self.design.residual_df)).any(axis=1)
        deviations[exactly] = 1
        correlations = scatters / deviations[:, None] / deviations[..., None]
        return exactly | (np.linalg.eigvalsh(correlations)[:, 0] < COLLINEAR)

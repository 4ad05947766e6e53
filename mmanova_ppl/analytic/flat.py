"""Step 4, continued: the directions that have a flat prior, such as the mean.

    β | β̂ ~ N(β̂, (XᵀX)⁻¹ ⊗ Σ_ε)                                                  (15), j ≤ c_b

The data cannot tell the mean of a batch's levels from the intercept. So in each such direction the
levels are drawn from their prior (5), and the flat terms give up as much.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mmanova_ppl.analytic import stacks
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.terms.flat import cross_with, joint_gram, joint_terms
from mmanova_ppl.support.arrays import Floats


class FlatTerms:
    """The flat terms that have no subspace of their own, and are solved together."""

    def __init__(self, design: Design) -> None:
        self.terms, self._d = joint_terms(design), len(design.responses)
        root = np.linalg.cholesky(joint_gram(design, self.terms))
        self._spread = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        self.n_coefficients = len(root)
        # For each block: its place, the directions of its levels that the flat terms can mimic,
        # and for each of its terms the coefficients that do so.
        self._mimicked = []
        for place, block in enumerate(design.blocks):
            crosses = [
                t.centre(cross_with(design, t, self.terms)) @ self._spread for t in block.terms
            ]
            directions, lengths, _ = np.linalg.svd(crosses[0], full_matrices=False)
            # A direction lies within the flat terms' span or is orthogonal to it.
            directions = directions[:, lengths > 0.5 * np.sqrt(block.terms[0].replication)]
            if directions.size:
                mimics = [self._spread @ (cross.T @ directions) for cross in crosses]
                self._mimicked.append((place, block.terms, directions, mimics))
        self._counts = [len(root), *(len(t) * each.shape[1] for _, t, each, _ in self._mimicked)]

    def normals(self, rng: np.random.Generator, draws: int) -> Floats:
        return rng.standard_normal((sum(self._counts), self._d, draws))

    def coloured(self, roots: Sequence[Floats], place: int, normals: Floats) -> Floats:
        """Standard normal rows, given the covariance G at `place`."""
        return stacks.apply(roots[place], normals)

    def realise(
        self, normals: Floats, roots: Sequence[Floats], n_tables: int
    ) -> tuple[Floats, Floats, dict[str, tuple[Floats, Floats]]]:
        """The errors' rows, β - β̂, and each batch's mimicked directions with their sizes."""
        own, *others = np.split(normals, np.cumsum(self._counts)[:-1])
        errors, absorbed = self.coloured(roots, -1, own), {}
        shifts = stacks.weighted(self._spread, errors, n_tables)
        for (place, terms, directions, mimics), rows in zip(self._mimicked, others, strict=True):
            drawn = self.coloured(
                roots, place, rows.reshape(directions.shape[1], -1, rows.shape[-1])
            )
            for term, mimic, part in zip(
                terms, mimics, np.split(drawn, len(terms), 1), strict=True
            ):
                part /= np.sqrt(term.replication)
                shifts -= stacks.weighted(mimic, part, n_tables)
                absorbed[term.name] = directions, part
        return errors, shifts, absorbed

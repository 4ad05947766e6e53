"""Each component's share of the mixed-model equations: its G_c, and how to form its X_cᵀ y."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.gibbs.layout.coefficients import Coefficients
from mmanova_ppl.gibbs.layout.matrices import (
    Matrix,
    entries,
    pruned,
    split_by_label,
    times,
    widened,
)
from mmanova_ppl.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Equations:
    """The rows of several G_c that are not zero: one for each component and coefficient that meet.

    Attributes:
        component, coefficient: Of each equation.
        gram: (equation, coefficient).
    """

    component: Integers
    coefficient: Integers
    gram: Matrix

    def __len__(self) -> int:
        return len(self.component)


@dataclass(frozen=True, eq=False)
class NormalEquations(Equations):
    """Those of the table's rows, where G_c = X_cᵀ X_c.

    Attributes:
        norms: The length of each equation's column of X_c.
        from_levels, from_rows: Their product is every X_cᵀ, (equation, row), which may be dense.
    """

    norms: Floats
    from_levels: Matrix
    from_rows: Matrix

    def right_hand_sides(self, responses: Floats) -> Floats:
        """X_cᵀ y, (equation, response)."""
        return self.from_levels @ (self.from_rows @ responses)


def normal_equations(
    indicators: Matrix, basis: Matrix, component_of_row: Integers
) -> NormalEquations:
    """For X = `indicators` @ `basis`, which is never formed."""
    from_rows, component_of_level, levels = split_by_label(indicators, component_of_row)
    from_levels, component, coefficient = split_by_label(basis[levels], component_of_level)
    gram = times(from_levels, times(from_rows @ indicators, basis))
    squares = np.abs(entries(gram, coefficient))
    totals = np.bincount(coefficient, squares, basis.shape[1])
    gram = pruned(gram, np.sqrt(squares), np.sqrt(totals))
    return NormalEquations(component, coefficient, gram, np.sqrt(squares), from_levels, from_rows)


def prior_equations(effects: Sequence[Coefficients], first_component: int, size: int) -> Equations:
    """A component for each effect and pair (a, b) of its terms, with K⁻¹ in that block of G_c."""
    grams, component, coefficient = [Matrix((0, size))], [np.zeros(0, int)], [np.zeros(0, int)]
    for effect in effects:
        for rows in effect.indices:
            for columns in effect.indices:
                component.append(np.full(effect.count, first_component + len(grams) - 1))
                coefficient.append(rows)
                grams.append(widened(effect.precision, size, columns[0]))
    gram = sparse.vstack(grams, format="csr")
    return Equations(np.concatenate(component), np.concatenate(coefficient), gram)

"""The likelihood from the mixed-model equations, whose order is the number of unknowns.

    −2 log p(y | θ) = log|R| + log|G| + log|Q| + yᵀR⁻¹y − bᵀQ⁻¹b + (n − p) log 2π

for n values and p coefficients with flat priors. Given θ the unknowns are N(Q⁻¹b, Q⁻¹).
"""

from collections.abc import Sequence

import numpy as np

from mmanova_ppl.design.linear.kinds import Kinds
from mmanova_ppl.marginal.coefficients import Coefficients
from mmanova_ppl.marginal.equations import Equations
from mmanova_ppl.marginal.factors import factor_for
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats


class Henderson:
    """A `likelihood.Solver`, for `equations` whose unknowns are measured from `origin`."""

    def __init__(
        self,
        coefficients: Sequence[Coefficients],
        equations: Equations,
        kinds: Kinds,
        origin: Floats | float = 0.0,
    ) -> None:
        self._equations, self._origin, self._factor = equations, origin, factor_for(equations)
        self._with_prior = [each for each in coefficients if each.precision is not None]
        self._observed, self._counts = kinds.observed, kinds.counts
        d = kinds.observed.shape[1]
        self.cost = self._factor.cost + len(kinds) * (20.0 + 40 * (d > 1) * d * d + d**3)
        self.at_once, self.n_normals = self._factor.at_once, equations.order * equations.replicates

    def solve(
        self, omegas: Sequence[Floats], errors: Floats, noise: Floats | None
    ) -> tuple[Floats, Floats | None]:
        count, equations = len(errors), self._equations
        precisions, logs = triangles.inverse(errors)
        if not self._observed.all():
            precisions *= self._observed[:, :, None]
        weights, volume = [precisions], logs @ self._counts
        for own, omega in zip(self._with_prior, omegas, strict=True):
            inverse, logs = triangles.inverse(omega)
            weights.append(inverse)
            volume += own.count * logs - omega.shape[-1] * own.log_determinant
        joined = np.hstack([each.reshape(count, -1) for each in weights])
        noise = None if noise is None else noise.reshape(count, equations.order, -1)
        found = self._factor.solve(joined, noise)
        deviance = equations.replicates * (volume + found.log_determinants)
        deviance += joined @ equations.squares - found.explained
        return deviance, None if found.unknowns is None else self._origin + found.unknowns

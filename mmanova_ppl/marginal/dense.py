"""The same likelihood from the values' own covariance, for a table with fewer values than levels.

With V = Z G Zᵀ + R, and β̂ by generalised least squares,

    −2 log p(y | θ) = log|V| + log|XᵀV⁻¹X| + (y − Xβ̂)ᵀV⁻¹(y − Xβ̂) + (n − p) log 2π

β is N(β̂, (XᵀV⁻¹X)⁻¹). Given β, levels u* and errors e* from the prior are corrected by kriging:
u = u* + G Zᵀ V⁻¹ (y − Xβ − Z u* − e*).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mmanova_ppl.design.linear.kinds import Kinds
from mmanova_ppl.marginal.coefficients import Coefficients
from mmanova_ppl.marginal.equations import Columns, Equations
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Floats


def dense_cost(kinds: Kinds, equations: Equations) -> float:
    """Of one θ, in nanoseconds on a usual core."""
    n, entries = float(kinds.counts @ kinds.observed.sum(axis=1)), (equations.widths**2).sum()
    return 30_000 + n * n * (n / 50 + 3 + entries / 8) + equations.order * (n / 4 + 20)


@dataclass(frozen=True, eq=False)
class _Random:
    """An effect that has a prior, as F z with z independent.

    Attributes:
        place: Its unknowns.
        root: F, with F Fᵀ = P⁻¹.
        loading: Z F, (value, coefficient × direction).
    """

    place: slice
    root: Floats
    loading: Floats


class DenseRows:
    """A `likelihood.Solver`. A draw takes a normal for each unknown, and then for each value."""

    def __init__(
        self,
        columns: Sequence[Columns],
        coefficients: Sequence[Coefficients],
        equations: Equations,
        kinds: Kinds,
        responses: Floats,
    ) -> None:
        self._kinds, self._seen = kinds, kinds.observed[kinds.of_row]
        self.cost, self.n_normals = dense_cost(kinds, equations), equations.order + responses.size
        self.at_once = int(np.clip(250_000 / responses.size**2, 4, 1024))
        self._random: list[_Random] = []
        self._is_flat = np.zeros(equations.order, bool)
        flat, products = [], [np.zeros((0, self._seen.sum() ** 2))]
        for effect, own in enumerate(coefficients):
            place = slice(*equations.starts[effect : effect + 2])
            parts = (np.kron(c.values.toarray(), c.loading) for c in columns if c.effect == effect)
            whole = np.sum(list(parts), axis=0)[self._seen.ravel()]
            if own.precision is None:
                flat.append(whole)
                self._is_flat[place] = True
                continue
            root = np.linalg.inv(np.linalg.cholesky(own.precision.toarray())).T
            loading = root.T @ whole.reshape(len(whole), own.count, -1)
            self._random.append(_Random(place, root, loading.reshape(whole.shape)))
            by_direction = loading.transpose(2, 0, 1)
            products.append((by_direction[:, None] @ by_direction.mT).reshape(-1, len(whole) ** 2))
        self._products = np.vstack(products)
        self._right = np.column_stack([*flat, responses[self._seen]])
        number = np.cumsum(self._seen).reshape(self._seen.shape) - 1
        row, a, b = np.nonzero(self._seen[:, :, None] & self._seen[:, None])
        self._entries = number[row, a], number[row, b], (kinds.of_row[row], a, b)

    def solve(
        self, omegas: Sequence[Floats], errors: Floats, noise: Floats | None
    ) -> tuple[Floats, Floats | None]:
        count, n = len(errors), len(self._right)
        entries = [np.zeros((count, 0)), *(each.reshape(count, -1) for each in omegas)]
        whole = np.hstack(entries) @ self._products
        whole, (rows, columns, source) = whole.reshape(count, n, n), self._entries
        whole[:, rows, columns] += errors[:, *source]
        right = np.broadcast_to(self._right, (count, *self._right.shape))
        if noise is not None:
            drawn, fresh = self._from_the_prior(omegas, errors, noise)
            right = np.concatenate([right, fresh[..., None]], axis=2)
        solved = np.empty(right.shape)
        for at, own in enumerate(whole):
            # In place, which leaves the root's diagonal in `whole`, and saves NumPy's two copies.
            _, solved[at], failed = linalg.lapack.dposv(own.T, right[at], True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError
        p = self._right.shape[1] - 1
        small = triangles.cholesky(self._right.T @ solved[..., : p + 1])
        deviance = triangles.log_determinant(whole) + triangles.log_determinant(small[:, :p, :p])
        deviance += small[:, p, p] ** 2
        if noise is None:
            return deviance, None

        unknowns = np.empty((count, len(self._is_flat)))
        standard = small[:, p, :p] + noise[:, : len(self._is_flat)][:, self._is_flat]
        flat = triangles.solve_transposed(small[:, :p, :p], standard[..., None])
        unknowns[:, self._is_flat] = flat[..., 0]
        left = solved[..., p] - solved[..., p + 1] - (solved[..., :p] @ flat)[..., 0]
        for each, omega, own in zip(self._random, omegas, drawn, strict=True):
            corrected = own + (left @ each.loading).reshape(own.shape) @ omega
            unknowns[:, each.place] = (each.root @ corrected).reshape(count, -1)
        return deviance, unknowns[..., None]

    def _from_the_prior(
        self, omegas: Sequence[Floats], errors: Floats, noise: Floats
    ) -> tuple[list[Floats], Floats]:
        """Each effect's z, (θ, coefficient, direction), and Z u* + e*."""
        normals = noise[:, len(self._is_flat) :].reshape(len(noise), *self._seen.shape, 1)
        total = (triangles.cholesky(errors)[:, self._kinds.of_row] @ normals)[:, self._seen, 0]
        drawn: list[Floats] = []
        for each, omega in zip(self._random, omegas, strict=True):
            own = noise[:, each.place].reshape(len(noise), len(each.root), -1)
            drawn.append(own @ triangles.cholesky(omega).mT)
            total += drawn[-1].reshape(len(noise), -1) @ each.loading.T
        return drawn, total

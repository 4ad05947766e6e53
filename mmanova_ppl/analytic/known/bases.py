"""What the draws need of a known matrix: a root, and a basis that it shares with the residual's."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from mmanova_ppl.support.arrays import Floats

# Workspace for each row, which lets LAPACK work in blocks.
WORK = 128
# Rows of a triangular matrix in one product, which leaves out the zeros to their right.
PANEL = 128


@dataclass(frozen=True, eq=False)
class Root:
    """A W with W Wᵀ a known matrix, to multiply (row, response, draw) arrays."""

    matrix: Floats
    is_lower: bool

    @cached_property
    def _single(self) -> tuple[Floats, float]:
        peak = float(max(self.matrix.max(), -self.matrix.min()))
        return np.divide(self.matrix, peak, out=np.empty(self.matrix.shape, np.float32)), peak

    def times(self, rows: Floats, precisely: bool) -> Floats:
        """Single precision halves the cost, and will do for a trace."""
        if precisely:
            return self._product(self.matrix, rows)
        matrix, scale = self._single
        peak = np.maximum(rows.max(axis=(0, 1)), -rows.min(axis=(0, 1)))
        single = np.divide(rows, peak, out=np.empty(rows.shape, np.float32))
        return self._product(matrix, single) * (scale * peak)

    def _product(self, matrix: Floats, rows: Floats) -> Floats:
        if not self.is_lower:
            return matrix @ rows
        product = np.empty(rows.shape, rows.dtype)
        for start, end in pairwise([*range(0, len(matrix), PANEL), len(matrix)]):
            np.matmul(matrix[start:end, :end], rows[:, :end], out=product[:, start:end])
        return product


def _cholesky_root(matrix: Floats) -> Root:
    return Root(linalg.cholesky(matrix.T, check_finite=False).T, is_lower=True)


class Basis(ABC):
    """Axes in which to split a stratum between a batch's matrix R_b and the residual's R_ε.

    Attributes:
        ratios: R_b's diagonal for `whitened` rows, or a single 1 if it is R_ε.
        vectors: The axes, to turn coordinates back. Orthonormal ones may do without.
    """

    orthonormal = False
    ratios: Floats = np.ones(1)
    vectors: Root

    @abstractmethod
    def whitened(self, rows: Floats) -> Floats:
        """The (row, response) rows on axes where R_ε is the identity and R_b is diagonal."""

    def coordinates(self, rows: Floats) -> Floats:
        return self.whitened(rows)

    def colour(self, normals: Floats, scale: Floats) -> None:
        """Make (row, axis, draw) `normals` the coordinates of noise, `scale` times R_ε's."""
        normals *= scale


class _Triangle(Basis):
    """For one matrix: the columns of its lower root."""

    def __init__(self, root: Root) -> None:
        self.vectors = root

    def whitened(self, rows: Floats) -> Floats:
        lower = self.vectors.matrix
        return linalg.solve_triangular(lower, rows.T, lower=True, check_finite=False).T


class _Banded(Basis):
    """For one matrix: axes in which it is tridiagonal, at a third of the eigenvectors' cost."""

    orthonormal = True

    def __init__(self, matrix: Floats, root: Root) -> None:
        packed, diagonal, beside, factors, _ = lapack.dsytrd(
            matrix.T, lower=True, lwork=WORK * len(matrix)
        )
        self._reflections, self._triangle = (
            (np.asfortranarray(packed[1:, :-1]), factors),
            _Triangle(root),
        )
        bands = linalg.cholesky_banded([diagonal, np.append(beside, 0)], lower=True)
        self._diagonal, below = bands[:, :, None]
        self._carried = below[:-1] / self._diagonal[:-1]

    def whitened(self, rows: Floats) -> Floats:
        return self._triangle.whitened(rows)

    def coordinates(self, rows: Floats) -> Floats:
        rest = lapack.dormqr("L", "T", *self._reflections, rows.T[1:], WORK * (len(rows) + WORK))[0]
        return np.concatenate([rows.T[:1], rest]).T

    def colour(self, normals: Floats, scale: Floats) -> None:
        deviations = self._diagonal * scale
        for row in normals:
            row *= deviations
            row[1:] += self._carried * row[:-1]


class _Rotation(Basis):
    """For a matrix and the identity: its eigenvectors."""

    orthonormal = True

    def __init__(self, matrix: Floats, is_noise: bool) -> None:
        values, vectors = np.linalg.eigh(matrix)
        values, self.vectors = _positive(values), Root(vectors, is_lower=False)
        self.ratios = 1 / values if is_noise else values
        self._deviations = np.sqrt(values) if is_noise else np.ones(len(values))

    def whitened(self, rows: Floats) -> Floats:
        return self.coordinates(rows) / self._deviations

    def coordinates(self, rows: Floats) -> Floats:
        return rows @ self.vectors.matrix

    def colour(self, normals: Floats, scale: Floats) -> None:
        normals *= self._deviations[:, None] * scale


class _Oblique(Basis):
    """For any two matrices: their generalised eigenvectors."""

    def __init__(self, own: Floats, noise: Floats) -> None:
        values, self._duals = linalg.eigh(own, noise, check_finite=False)
        self.ratios, self.vectors = _positive(values), Root(noise @ self._duals, is_lower=False)

    def whitened(self, rows: Floats) -> Floats:
        return rows @ self._duals


def _positive(eigenvalues: Floats) -> Floats:
    return np.maximum(eigenvalues, np.finfo(float).eps * eigenvalues.max())


def _is_identity(matrix: Floats) -> bool:
    return np.count_nonzero(matrix) == len(matrix) and bool((matrix.diagonal() == 1).all())


def _can_rotate(matrix: Floats) -> bool:
    """A rotation mixes the responses, so it loses those on a far smaller scale."""
    return len(matrix) > 1 and matrix.diagonal().max() < 1e3 * matrix.diagonal().min()


def _basis_of(own: Floats, noise: Floats, root: Root, turning_back: bool) -> Basis:
    if own is noise:
        if not turning_back and _can_rotate(noise):
            # Rounding can leave a nearly singular matrix indefinite on the new axes.
            with suppress(linalg.LinAlgError):
                return _Banded(noise, root)
        return _Triangle(root)
    lone = own if _is_identity(noise) else noise if _is_identity(own) else None
    if lone is not None and _can_rotate(lone):
        return _Rotation(lone, lone is noise)
    return _Oblique(own, noise)


def decompose(matrices: list[Floats], turning_back: bool) -> tuple[list[Basis], list[Root]]:
    """A basis and a root for each batch's matrix, then the residual's. Each array is done once.

    Orthonormal axes spare `turning_back` the draws, so are not sought where they must be anyway.
    """
    *own, noise = matrices
    distinct = {id(each): each for each in matrices}
    roots = {key: _cholesky_root(each) for key, each in distinct.items()}
    bases = {
        key: _basis_of(distinct[key], noise, roots[id(noise)], turning_back)
        for key in dict.fromkeys(map(id, own or matrices))
    }
    any_basis = max(bases.values(), key=lambda basis: basis.orthonormal)
    return [*(bases[id(each)] for each in own), any_basis], [roots[id(each)] for each in matrices]

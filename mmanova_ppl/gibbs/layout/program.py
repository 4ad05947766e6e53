"""Turn families of moves into the tables that the compiled sweep runs through."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.gibbs.compiled.tables import GRADIENT, OWN_PRIOR, Forms, Moves
from mmanova_ppl.gibbs.layout.coefficients import Span
from mmanova_ppl.gibbs.layout.directions import Family
from mmanova_ppl.gibbs.layout.matrices import (
    Matrix,
    compiled,
    entries,
    pruned,
    rows_of,
    selection,
    split,
    times,
)
from mmanova_ppl.gibbs.layout.sources import Slots
from mmanova_ppl.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class _Parts:
    """One family's parts, by direction. `curvature` is (part, direction)."""

    sources: Integers
    directions: Integers
    pulls: Matrix
    curvature: Matrix


def _parts(family: Family, rows: Slots, priors: Slots) -> _Parts:
    size, n_scores = family.directions.shape[1], len(rows.sources)
    by_coefficient = Matrix(family.directions.T)
    reached = by_coefficient[np.r_[rows.coefficients, priors.coefficients]]
    chosen, sources, directions = split(reached, np.r_[rows.sources, priors.sources])
    from_rows = chosen[:, :n_scores]
    norms = np.sqrt(np.bincount(rows.coefficients, rows.norms**2, size))
    gram = pruned(times(from_rows, rows.gram), abs(from_rows) @ rows.norms, norms)
    gram = Matrix(gram + chosen[:, n_scores:] @ priors.gram)
    # A source that does not notice a move has no part in it.
    felt = np.diff(gram.indptr) > 0
    pulls = sparse.hstack([gram[felt], -from_rows[felt]], format="csr")
    return _Parts(sources[felt], directions[felt], pulls, times(gram[felt], by_coefficient))


def _repeats(bounds: Integers, parts: Integers, curvatures: Floats) -> Booleans:
    counts = np.diff(bounds)
    moves = np.repeat(np.arange(len(counts)), counts)
    earlier = np.maximum(np.arange(len(parts)) - counts[moves], 0)
    differs = ((parts != parts[earlier]).any(axis=1)) | (curvatures != curvatures[earlier]).any(
        axis=1
    )
    return (np.bincount(moves, differs, len(counts)) == 0) & (np.diff(counts, prepend=-1) == 0)


class Program:
    """The stages of a sweep, with their moves and forms. See `compiled.sweep`.

    Args:
        rows: The rows' slots, whose scores are the state's last columns.
        groups: The same by residual group alone.
        owners: Each source's covariance.
    """

    def __init__(
        self,
        families: Sequence[Family],
        blocks: Sequence[Span],
        rows: Slots,
        groups: Slots,
        priors: Slots,
        owners: Integers,
    ) -> None:
        self._pieces: list[Integers] = []
        self._owners: list[Integers] = []
        self._matrices: list[Matrix] = []
        self._add_errors(groups)
        every = [_parts(family, rows, priors) for family in families]
        widest = max((family.width for family in families), default=1)
        stages, bounds, parts, curvatures = [], [np.zeros((1, 2), np.intp)], [], []
        for family, own in zip(families, every, strict=True):
            k, first_piece = family.width, sum(map(len, self._pieces))
            levels, terms = np.divmod(own.directions, k)
            n_moves, first_move = family.directions.shape[0] // k, sum(map(len, bounds)) - 1
            sizes = np.column_stack([np.bincount(levels, minlength=n_moves), np.full(n_moves, k)])
            bounds.append(bounds[-1][-1] + np.cumsum(sizes, axis=0))
            parts.append(np.column_stack([own.sources, terms]))
            curvatures.append(np.zeros((len(terms), widest)))
            for other in range(k):
                curvatures[-1][:, other] = entries(own.curvature, levels * k + other)
            first = 0
            if family.block >= 0:
                first = blocks[family.block].first
                self._add_family(own, blocks[family.block], owners[own.sources] != family.block)
            pieces = first_piece, sum(map(len, self._pieces))
            stages.append(
                (first_move, first_move + n_moves, family.block, first, *pieces, bounds[-2][-1, 1])
            )
        tables = np.concatenate(bounds), np.concatenate(parts), np.concatenate(curvatures)
        self.stages: Integers = np.array(stages, np.intp)
        self.moves = Moves(
            tables[0].astype(np.intp),
            _repeats(tables[0][:, 0], *tables[1:]),
            tables[1].astype(np.intp),
            tables[2],
            compiled([own.pulls for own in every]),
            compiled([family.directions for family in families]),
        )
        self.forms = Forms(
            np.concatenate(self._pieces).astype(np.intp),
            np.concatenate(self._owners).astype(np.uint32),
            compiled(self._matrices),
        )
        del self._pieces, self._owners, self._matrices

    def _add(self, labels: Integers, owners: Integers, matrix: Matrix) -> None:
        """A form for each distinct row of (row, 3) `labels`, in their order."""
        order, first = np.lexsort(labels.T[::-1]), sum(map(len, self._owners))
        labels = labels[order]
        starts = np.flatnonzero(np.diff(labels, axis=0, prepend=-2).any(axis=1))
        ends = np.r_[starts, len(labels)][1:]
        self._pieces.append(np.column_stack([labels[starts], first + starts, first + ends]))
        self._owners.append(owners[order])
        self._matrices.append(matrix[order])

    def _add_errors(self, groups: Slots) -> None:
        """δᵀ G δ - 2 δᵀ s for each group. It is symmetrised later, so a triangle of G will do."""
        triangle, count = groups.gram.copy(), len(groups.sources)
        triangle.data *= 1 + np.sign(groups.coefficients[rows_of(triangle)] - triangle.indices)
        triangle.eliminate_zeros()
        matrix = sparse.hstack([triangle, -2 * selection(np.arange(count), count)], format="csr")
        labels = np.column_stack([groups.sources, np.zeros((count, 2), int)])
        self._add(labels, groups.coefficients, matrix)

    def _add_family(self, parts: _Parts, span: Span, others: Booleans) -> None:
        k = len(span.terms)
        levels, terms = np.divmod(parts.directions[others], k)
        curvature = parts.curvature[others]
        matrices = {GRADIENT: parts.pulls[others]} | {b: curvature[:, b::k] for b in range(k)}
        for other, matrix in matrices.items():
            labels = np.column_stack([parts.sources[others], terms, np.full(len(terms), other)])
            self._add(labels, levels, matrix)
        labels = np.tile([OWN_PRIOR, 0, 0], (span.count, 1))
        self._add(labels, np.arange(span.count), span.precision)

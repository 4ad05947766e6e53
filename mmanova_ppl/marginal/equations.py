"""Henderson's mixed-model equations, Q c = b, as linear functions of a few small inverses.

With W = [Z X] and one Gram matrix for each kind k of row,

    Q = Σ_k W_kᵀ W_k ⊗ R_k⁻¹ + diag(P_e ⊗ Ω_e⁻¹),      b = Σ_k W_kᵀ y_k R_k⁻¹

So the entries of Q, of b and of yᵀR⁻¹y are fixed matrices times one vector of weights: the entries
of each R_k⁻¹, and then those of each effect's Ω_e⁻¹. The rows are never visited again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from mmanova_ppl.design.linear.model import LinearModel
from mmanova_ppl.marginal.coefficients import Coefficients
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# An inner product below this share of its bound is what rounding left of a zero.
ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns of W that act on the responses in one way: `values` ⊗ `loading`.

    Attributes:
        effect: The place of the effect that they belong to.
        values: (row, coefficient).
        loading: (response, direction).
    """

    effect: int
    values: sparse.csr_array
    loading: Floats


@dataclass(frozen=True, eq=False)
class Equations:
    """Unknowns run effect by effect, then by coefficient, then by direction.

    Attributes:
        starts: Each effect's first unknown, and then their number.
        widths: Each effect's directions.
        rows, columns: The entries of Q's upper triangle that may differ from zero, by column.
        entries: From the weights to those entries, (entry, weight).
        scores: From the weights to b, (unknown × replicate, weight).
        squares: From the weights to yᵀR⁻¹y, summed over the replicates.
        replicates: How many sets of responses share Q.
    """

    starts: Integers
    widths: Integers
    rows: Integers
    columns: Integers
    entries: sparse.csr_array
    scores: sparse.csr_array
    squares: Floats
    replicates: int

    @property
    def order(self) -> int:
        return int(self.starts[-1])

    @property
    def shape(self) -> tuple[int, int]:
        """Of the unknowns."""
        return self.order, self.replicates


def columns_of(
    model: LinearModel, coefficients: Sequence[Coefficients], spans: Sequence[Floats]
) -> list[Columns]:
    found = []
    for place, (own, span) in enumerate(zip(coefficients, spans, strict=True)):
        terms = own.effect.terms
        for term, loading in zip(terms, np.split(span, len(terms)), strict=True):
            for values, mixing in model.parts(term):
                mixed = loading if mixing is None else mixing @ loading
                found.append(Columns(place, sparse.csr_array(values @ own.basis), mixed))
    return found


def fitted(columns: Sequence[Columns], equations: Equations, unknowns: Floats) -> Floats:
    """W times (unknown, replicate) unknowns, as (row, response, replicate)."""
    by_effect, total = np.split(unknowns, equations.starts[1:-1]), np.zeros(())
    for each in columns:
        by_row = each.values @ by_effect[each.effect].reshape(each.values.shape[1], -1)
        total = total + each.loading @ by_row.reshape(len(by_row), -1, equations.replicates)
    return total


def _by_kind(values: sparse.csr_array, kinds: Integers) -> tuple[sparse.csr_array, Integers]:
    """The transpose, with a row for each kind and column that meet: kind × width + column."""
    keys = np.repeat(kinds, np.diff(values.indptr)) * values.shape[1] + values.indices
    used, places = np.unique(keys, return_inverse=True)
    wide = sparse.csr_array((values.data, places, values.indptr), (values.shape[0], len(used)))
    return sparse.csr_array(wide.T), used


def _gram(left: sparse.csr_array, right: sparse.csr_array) -> sparse.coo_array:
    """`left` @ `right`, less the entries that are zero but for rounding."""
    is_dense = 8 * left.nnz > left.shape[0] * left.shape[1]
    gram = sparse.coo_array(left.toarray() @ right.toarray() if is_dense else left @ right)
    heights = np.bincount(np.repeat(np.arange(left.shape[0]), np.diff(left.indptr)), left.data**2)
    widths = np.bincount(right.indices, right.data**2)
    kept = gram.data**2 > ROUNDING**2 * heights[gram.row] * widths[gram.col]
    return sparse.coo_array((gram.data[kept], (gram.row[kept], gram.col[kept])), gram.shape)


@dataclass(frozen=True, eq=False)
class _Entries:
    """Some entries of a matrix each gain `values` times a weight. The arrays broadcast."""

    rows: Integers
    columns: Integers
    weights: Integers
    values: Floats

    def flat(self) -> list[np.ndarray]:
        arrays = np.broadcast_arrays(self.rows, self.columns, self.weights, self.values)
        return [each.ravel() for each in arrays]


def _joined(parts: Sequence[_Entries]) -> _Entries:
    return _Entries(*map(np.concatenate, zip(*(each.flat() for each in parts), strict=True)))


class _Builder:
    def __init__(
        self, columns: Sequence[Columns], counts: Sequence[int], kinds: Integers, linked: Booleans
    ) -> None:
        self.columns, self.linked, self.d = columns, linked, len(linked)
        widths = {each.effect: each.loading.shape[1] for each in columns}
        self.widths = np.array([widths[place] for place in range(len(counts))], np.intp)
        self.starts = np.r_[0, np.cumsum(self.widths * counts)]
        self.values = sparse.hstack([each.values for each in columns], format="csr")
        self.split, keys = _by_kind(self.values, kinds)
        self.kind_of_split, self.column_of_split = np.divmod(keys, self.values.shape[1])
        self.owner = np.repeat(np.arange(len(columns)), [c.values.shape[1] for c in columns])
        self.first = np.concatenate(
            [
                self.starts[c.effect] + self.widths[c.effect] * np.arange(c.values.shape[1])
                for c in columns
            ]
        )
        self.loadings = [sparse.coo_array(each.loading) for each in columns]

    def from_rows(self) -> Iterator[_Entries]:
        gram, d, count = _gram(self.split, self.values), self.d, len(self.columns)
        left, kinds = self.column_of_split[gram.row], self.kind_of_split[gram.row]
        pairs = self.owner[left] * count + self.owner[gram.col]
        pairs[self.first[left] > self.first[gram.col]] = -1
        order = np.argsort(pairs, kind="stable")
        ends = np.searchsorted(pairs[order], np.arange(count**2 + 1))
        for pair, (one, other) in enumerate(product(self.loadings, repeat=2)):
            if len(own := order[ends[pair] : ends[pair + 1], None]):
                i, j = np.nonzero(self.linked[one.row[:, None], other.row])
                yield _Entries(
                    self.first[left[own]] + one.col[i],
                    self.first[gram.col[own]] + other.col[j],
                    (kinds[own] * d + one.row[i]) * d + other.row[j],
                    gram.data[own] * (one.data[i] * other.data[j]),
                )

    def from_responses(self, responses: Floats) -> Iterator[_Entries]:
        """Its columns are the replicates."""
        _, d, replicates = responses.shape
        sums = (self.split @ responses.reshape(len(responses), -1)).reshape(-1, d, replicates)
        for place, loading in enumerate(self.loadings):
            own = np.flatnonzero(self.owner[self.column_of_split] == place)[:, None]
            i, other = np.nonzero(self.linked[loading.row])
            yield _Entries(
                (self.first[self.column_of_split[own]] + loading.col[i])[..., None],
                np.arange(replicates),
                ((self.kind_of_split[own] * d + loading.row[i]) * d + other)[..., None],
                sums[own, other] * loading.data[i, None],
            )

    def from_prior(
        self, effect: int, precision: sparse.csr_array, pattern: Booleans, first_weight: int
    ) -> _Entries:
        known, (i, j), width = precision.tocoo(), np.nonzero(pattern), self.widths[effect]
        rows, columns = (self.starts[effect] + width * at[:, None] for at in known.coords)
        return _Entries(rows + i, columns + j, first_weight + i * width + j, known.data[:, None])


def equations_of(
    columns: Sequence[Columns],
    coefficients: Sequence[Coefficients],
    patterns: Sequence[Booleans],
    kinds: Integers,
    linked: Booleans,
    responses: Floats,
    origin: Floats | None = None,
) -> Equations:
    """Work out the fixed matrices.

    Args:
        patterns: Where each effect's Ω⁻¹ may differ from zero.
        kinds: Each row's.
        linked: Where some R_k⁻¹ may differ from zero.
        responses: (row, response, replicate), with zeros where they are missing.
        origin: What the unknowns are measured from, whose `fitted` values `responses` have lost.
    """
    builder = _Builder(columns, [each.count for each in coefficients], kinds, linked)
    n_kinds, (n_rows, d, replicates) = int(kinds.max()) + 1, responses.shape
    priors, n_weights, order = [], n_kinds * d * d, int(builder.starts[-1])
    for place, (own, pattern) in enumerate(zip(coefficients, patterns, strict=True)):
        if own.precision is not None:
            priors.append(builder.from_prior(place, own.precision, pattern, n_weights))
            n_weights += pattern.size
    whole = _joined([*builder.from_rows(), *priors])
    upper = whole.rows <= whole.columns
    keys, places = np.unique(whole.columns[upper] * order + whole.rows[upper], return_inverse=True)
    entries = whole.values[upper], (places, whole.weights[upper])

    sums, squares = list(builder.from_responses(responses)), np.zeros(n_weights)
    if origin is not None and priors:
        # G⁻¹ pulls the unknowns towards zero, and not towards the origin.
        prior = _joined(priors)
        pulls = prior.values[:, None] * origin[prior.columns]
        sums.append(
            _Entries(prior.rows[:, None], np.arange(replicates), prior.weights[:, None], -pulls)
        )
        squares += np.bincount(prior.weights, (pulls * origin[prior.rows]).sum(axis=1), n_weights)
    right = _joined(sums)
    scores = right.values, (right.rows * replicates + right.columns, right.weights)
    members = sparse.csr_array((np.ones(n_rows), (kinds, np.arange(n_rows))))
    by_kind = squares[: n_kinds * d * d].reshape(n_kinds, d, d)
    for response in range(d):
        by_kind[:, response] = members @ np.einsum("nr,njr->nj", responses[:, response], responses)
    return Equations(
        builder.starts,
        builder.widths,
        keys % order,
        keys // order,
        sparse.csr_array(entries, (len(keys), n_weights)),
        sparse.csr_array(scores, (order * replicates, n_weights)),
        squares,
        replicates,
    )

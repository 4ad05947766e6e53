"""The tables that the compiled sweep reads. `layout` and `Problem` fill them in.

The state is one (response, column) array: every term's coefficients, then the data's scores Xᵀy.
Given the covariances, its log density is a sum of quadratic forms, one for each *source*: a class
of rows with one error covariance, or one pair of terms of a block's prior. A source has a sparse
Gram matrix, which is fixed, and a d × d precision, which follows the covariances.
"""

from typing import NamedTuple

import numpy as np

from mmanova_ppl.support.arrays import Booleans, Floats, Integers

# In place of a piece's second term: the piece is a gradient. In place of its source: the prior's.
GRADIENT = OWN_PRIOR = -1


class Sparse(NamedTuple):
    """A matrix by rows. Unsigned indices spare numba a test for negative ones."""

    starts: np.ndarray
    columns: np.ndarray
    values: Floats


class Moves(NamedTuple):
    """A move adds k directions, each times a d-vector from their joint conditional, to the state.

    Attributes:
        bounds: Each move's first part, and its first direction.
        repeats: Whether a move has the conditional precision of the one before.
        parts: A source that the move disturbs, and which of its directions does so.
        curvatures: (part, direction) vᵀ G v', with the source's Gram matrix G.
        pulls: A row for each part. Times the state, it is vᵀ (G β - Xᵀy).
    """

    bounds: Integers
    repeats: Booleans
    parts: Integers
    curvatures: Floats
    pulls: Sparse
    directions: Sparse


class Forms(NamedTuple):
    """Bilinear forms: each sums, over some rows, a column of one array times row @ another.

    Attributes:
        pieces: The source, the first and second term within the block, and the range of rows.
        owners: Each row's column of the first array.
    """

    pieces: Integers
    owners: Integers
    matrix: Sparse


class Totals(NamedTuple):
    """Each covariance's prior. Matrices are padded to the order of the largest.

    An inverse-Wishart is on U = `known` + Σ E Σ_k Eᵀ over its parts.

    Attributes:
        parts: Whose U it belongs to, and which covariance it is. `loadings` holds its E.
        known: A root of the known errors' share of U.
        scales: A root of Ψ. For a half-t, what turns F into deviations over their scales.
        phantoms: The columns of Ψ's root, the number of phantom levels, and what that number
            falls short of κ + m + 1 by.
        half_t: Its degrees of freedom, or zero for another prior, and η, or zero if diagonal.
        powers: The power of |det F| in the density of a square root F.
        sliced: Whether it has no conjugate draw.
    """

    sizes: Integers
    parts: Integers
    loadings: Floats
    known: Floats
    scales: Floats
    phantoms: Floats
    half_t: Floats
    powers: Floats
    sliced: Booleans


class Errors(NamedTuple):
    """The errors' scatter, expanded about a nearby state so that little cancels.

    Attributes:
        counts: Each group's rows.
        origin: That state's coefficients.
        scatters: Each group's scatter there.
        change: Room for the coefficients less `origin`, then the scores there.
        latest: Each group's scatter at the present state.
    """

    counts: Floats
    origin: Floats
    scatters: Floats
    change: Floats
    latest: Floats


class LooseRows(NamedTuple):
    """The rows whose own errors must be drawn: they lack a response, or have known errors.

    Attributes:
        design: Times the state, a row's mean.
        scores: Where a row adds to the state's scores. Empty if levels see only observed values.
        kinds: Each row's kind. Kind k has the precision of source `k + first_source`.
        groups: Each kind's residual covariance.
        views: For each kind, orthonormal rows that span what it observes, and then zero rows.
        known: For each kind, a root of its known errors' covariance. Empty if there are none.
        responses: (response, row), with anything for a missing value.
        completed: The same, with the values that were last drawn.
    """

    design: Sparse
    scores: Sparse
    kinds: Integers
    first_source: int
    groups: Integers
    views: Floats
    known: Floats
    responses: Floats
    completed: Floats


class Spectrum(NamedTuple):
    """A related batch whose coefficients the rows inform independently.

    Attributes:
        pulls: A row for each coefficient, as in `Moves`.
        weights: Each coefficient's Σ x²: an eigenvalue of W^½ K W^½.
        bins: Numbers the coefficients, alike where their weights are close.
    """

    covariance: int
    first_coefficient: int
    pulls: Sparse
    weights: Floats
    bins: Integers


class Record(NamedTuple):
    """Room for the draws of one call, each array by draw."""

    roots: Floats
    scatters: Floats
    coefficients: Floats
    hyperparameters: Floats

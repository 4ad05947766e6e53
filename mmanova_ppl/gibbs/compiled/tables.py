"""The tables that the compiled sweep reads. `layout` and `Problem` fill them in.

The state is one (response, column) array: every term's coefficients, then the data's scores Xᵀy.
Given the covariances, its log density is a sum of quadratic forms, one for each *source*: a class
of rows with one error covariance, or one pair of terms of a block's prior. A source has a sparse
Gram matrix, which is fixed, and a d × d precision, which follows the covariances.
"""

from typing import NamedTuple

from mmanova_ppl.gibbs.compiled.packing import by_reference
from mmanova_ppl.gibbs.compiled.signatures import (
    Columns,
    Places,
    Stack,
    Stacks,
    Starts,
    Table,
    Vector,
)
from mmanova_ppl.support.arrays import Booleans, Floats

# In place of a piece's second term: the piece is a gradient. In place of its source: the prior's.
GRADIENT = OWN_PRIOR = -1


class Sparse(NamedTuple):
    """A matrix by rows. A row is some scattered entries, then perhaps a run of adjacent columns.

    Attributes:
        starts: Where each row's scattered entries start, and where its run does, in turn.
    """

    starts: Starts
    columns: Columns
    values: Vector


@by_reference
class Moves(NamedTuple):
    """A move adds k directions, each times a d-vector from their joint conditional, to the state.

    Attributes:
        bounds: Each move's first part, and its first direction.
        repeats: Whether a move has the conditional precision of the one before.
        parts: A source that the move disturbs, and which of its directions does so.
        curvatures: (part, direction) vᵀ G v', with the source's Gram matrix G.
        pulls: A row for each part. Times the state, it is vᵀ (G β - Xᵀy).
    """

    bounds: Table
    repeats: Booleans
    parts: Table
    curvatures: Floats
    pulls: Sparse
    directions: Sparse


@by_reference
class Forms(NamedTuple):
    """Bilinear forms: each sums, over some rows, a column of one array times row @ another.

    Attributes:
        pieces: The source, the first and second term within the block, and the range of rows.
        owners: Each row's column of the first array.
    """

    pieces: Table
    owners: Columns
    matrix: Sparse


@by_reference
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

    sizes: Places
    parts: Table
    loadings: Stack
    known: Stack
    scales: Stack
    phantoms: Floats
    half_t: Floats
    powers: Vector
    sliced: Booleans


@by_reference
class Errors(NamedTuple):
    """The errors' scatter, expanded about a nearby state so that little cancels.

    Attributes:
        counts: Each group's rows.
        origin: That state's coefficients.
        scatters: Each group's scatter there.
        change: Room for the coefficients less `origin`, then the scores there.
        latest: Each group's scatter at the present state.
    """

    counts: Vector
    origin: Floats
    scatters: Stack
    change: Floats
    latest: Stack


@by_reference
class LooseRows(NamedTuple):
    """The rows whose own errors must be drawn: they lack a response, or have known errors.

    Attributes:
        design: Times the state, a row's mean.
        scores: Where a row adds to the state's scores. Empty if levels see only observed values.
        marginal: Whether the residual is drawn from what the rows observe, and not as completed.
        kinds: Each row's kind. Kind k has the precision of source `k + first_source`.
        groups: Each kind's residual covariance.
        views: For each kind, orthonormal rows that span what it observes, and then zero rows.
        known: For each kind, a root of its known errors' covariance. Empty if there are none.
        responses: (response, row), with anything for a missing value.
        completed: The same, with the values that were last drawn.
    """

    design: Sparse
    scores: Sparse
    marginal: bool
    kinds: Places
    first_source: int
    groups: Places
    views: Stack
    known: Stack
    responses: Floats
    completed: Floats


@by_reference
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
    weights: Vector
    bins: Places


@by_reference
class Hierarchy(NamedTuple):
    """The priors that have hyperparameters.

    Attributes:
        owners: Each one's covariance, and the length of its θ.
        frames: The whitener of the largest covariance, and its inverse.
    """

    owners: Table
    thetas: Floats
    constants: Stack
    frames: Stack


@by_reference
class Record(NamedTuple):
    """Room for the draws of one call, each array by draw."""

    roots: Stacks
    scatters: Stacks
    coefficients: Stack
    hyperparameters: Stack


class Pieces(NamedTuple):
    """A log density in F: tr(Fᵀ `gradient`), less tr(Fᵀ P F T)/2 for each piece's P and T."""

    lefts: Stack
    rights: Stack
    gradient: Floats


class Strata(NamedTuple):
    """Sets of points, each from N(0, a Σ + b Σ' + known), seen through `views`.

    Attributes:
        weights: Each one's a and b.
        known, views: As in `LooseRows`, but `known` is the covariance. Either may be empty.
    """

    counts: Vector
    scatters: Stack
    weights: Floats
    known: Stack
    views: Stack

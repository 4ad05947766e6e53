"""The records that the compiled sweep reads and writes, in the notation of `gibbs/__init__.py`.

A record that lists things has a vector for each property, so `stages.block[s]` is the block of
stage s. A field `first_x` has a further entry at its end: thing i has the xs from `first_x[i]` up
to `first_x[i + 1]`. Matrices of different orders are padded with zeros to the largest.
"""

from typing import NamedTuple

from mmanova_ppl.gibbs.compiled.packing import by_reference
from mmanova_ppl.gibbs.compiled.signatures import Columns, Indices, Stack, Stacks, Starts, Vector
from mmanova_ppl.support.arrays import Booleans, Floats

# In place of the index of a covariance or a block.
NONE = -1
# The roles of `BilinearForms`.
ERROR_SCATTER, GRADIENT, CURVATURE, LEVEL_SCATTER = range(4)


class Sparse(NamedTuple):
    """A matrix in compressed rows. A row may end with a run of adjacent columns.

    Attributes:
        run_starts: The entry at which each row's run starts, or the row's end if it has none.
    """

    row_starts: Starts
    run_starts: Starts
    columns: Columns
    values: Vector


@by_reference
class Components(NamedTuple):
    """Where each component's precision Λ_c comes from: a d × d block of some Σ⁻¹.

    Attributes:
        covariance: That Σ. `NONE` for a kind of latent row, and for a normal prior.
        row_term, column_term: Which block it is. Both are zero unless Σ spans several terms.
    """

    covariance: Indices
    row_term: Indices
    column_term: Indices


@by_reference
class Stages(NamedTuple):
    """The sweep's moves, in runs that follow each other.

    Attributes:
        width: The number of directions in each of its moves.
        first_direction: Its first row of `Moves.directions`.
        block: The block whose covariance is redrawn after it, or `NONE`. Its move j then raises
            that block's level j by one, and leaves the block's other levels alone.
        first_coefficient: Where that block's coefficients start.
        first_form: Its `BilinearForms`, which are what interweaving needs.
    """

    first_move: Indices
    width: Indices
    first_direction: Indices
    block: Indices
    first_coefficient: Indices
    first_form: Indices


@by_reference
class Moves(NamedTuple):
    """A move has a contribution for each of its directions v and each component c that v alters.

    Attributes:
        same_precision: Whether a move has the conditional precision of the one before.
        component, direction: Each contribution's c, and the place of its v within the move.
        curvatures: (contribution, direction v' of its move): vᵀ G_c v'.
        gradients: A row for each contribution. Times [β; Xᵀy], it is vᵀ (G_c β - X_cᵀ y).
        directions: A row for each v.
    """

    first_contribution: Indices
    same_precision: Booleans
    component: Indices
    direction: Indices
    curvatures: Floats
    gradients: Sparse
    directions: Sparse


@by_reference
class BilinearForms(NamedTuple):
    """Fixed matrices M for products A M Bᵀ. Each is some rows of `matrix`; its others are zero.

    The first are the residual groups', in order. The rest belong to stages with a block, whose
    directions for term a are the rows of V_a, and whose standardised levels are z:

    | role          | M                      | A and B          |
    |---------------|------------------------|------------------|
    | ERROR_SCATTER | [G_c, -2 I]            | see `Errors`     |
    | GRADIENT      | V_a [G_c, -I]          | z and [β; Xᵀy]ᵀ  |
    | CURVATURE     | V_a G_c V_bᵀ           | z and z          |
    | LEVEL_SCATTER | the block's K⁻¹, or I  | z and z          |

    Attributes:
        component, row_term, column_term: Each one's c, a and b.
        positions: Which row of its M each row of `matrix` is.
    """

    role: Indices
    component: Indices
    row_term: Indices
    column_term: Indices
    first_row: Indices
    positions: Columns
    matrix: Sparse


@by_reference
class Wisharts(NamedTuple):
    """Inverse-Wishart(Ψ, κ) priors, each on a total U = known + Σ_k E_k Σ_k E_kᵀ. See `phantoms`.

    A total has the index of the covariance whose prior it bears. Under another prior it is empty.

    Attributes:
        summand_total, summand_covariance, loadings: Each summand's U, Σ_k and E_k, in U's order.
        known_roots: A root of what known errors add to each U.
        scale_roots, scale_columns: A root of each Ψ, and its number of columns: none if Ψ = 0.
        n_phantoms: κ + m + 1, rounded up where `phantoms.draw_phantoms` needs a whole number.
        remainders: κ + m + 1, less `n_phantoms`.
    """

    summand_total: Indices
    summand_covariance: Indices
    loadings: Stack
    known_roots: Stack
    scale_roots: Stack
    scale_columns: Indices
    n_phantoms: Vector
    remainders: Vector


@by_reference
class HalfTs(NamedTuple):
    """Half-t(`df`) deviations, with LKJ(`eta`) correlations unless Σ is diagonal. See `half_t`.

    Attributes:
        applies: Whether each covariance has this prior.
        scalings: S, for which S Σ Sᵀ has the deviations over their scales, in the user's units.
    """

    applies: Booleans
    df: Vector
    eta: Vector
    scalings: Stack


@by_reference
class Hyperpriors(NamedTuple):
    """The inverse-Wishart priors whose Ψ and κ follow from hyperparameters θ.

    Attributes:
        n_coordinates: The length of each θ.
        constants: Each `Hierarchical.constants`.
        noise_roots, whiteners: From whitened units to the user's, and back.
    """

    covariance: Indices
    n_coordinates: Indices
    constants: Stack
    noise_roots: Stack
    whiteners: Stack


@by_reference
class Covariances(NamedTuple):
    """The form and prior of each Σ: the blocks', and then the residual groups'.

    Attributes:
        orders: m, the number of its rows.
        is_conjugate: Whether it is inverse-Wishart given its levels and phantoms.
        determinant_powers: The power of |det F| in the density of a root F. See `interweaving`.
    """

    orders: Indices
    is_diagonal: Booleans
    is_conjugate: Booleans
    determinant_powers: Vector
    wisharts: Wisharts
    half_ts: HalfTs
    hyperpriors: Hyperpriors


@by_reference
class LatentRows(NamedTuple):
    """The rows whose error from N(0, Σ_ε) is not y - Xβ: they lack a response or have known errors.

    Attributes:
        design: Their rows of X.
        responses: Their y, (response, row), with zero for a missing value. A kind's Λ ignores it.
        right_hand_sides: What each adds to the columns Xᵀy of `State.augmented` for a unit of its
            y. No entries, unless the coefficients are drawn given imputed values.
        integrated: Whether Σ_ε is drawn with their errors integrated out.
        kind: Each one's kind. Kind k is the component `first_component` + k.
        covariance: Each kind's Σ_ε.
        observed_bases: For each kind, orthonormal rows that span what it observes, then zeros.
        known_roots: For each kind, a root of its known errors' covariance V. Empty if none has any.
    """

    design: Sparse
    responses: Floats
    right_hand_sides: Sparse
    integrated: bool
    kind: Indices
    first_component: int
    covariance: Indices
    observed_bases: Stack
    known_roots: Stack


@by_reference
class Spectrum(NamedTuple):
    """A related block whose ZᵀZ is diagonal, so that its levels can be integrated out.

    Attributes:
        block: `NONE` if the model has no such block.
        gradients: A row for each of its coefficients, as in `Moves`.
        eigenvalues: That diagonal.
        bins: Each eigenvalue's bin. Those in one bin are close.
    """

    block: int
    first_coefficient: int
    gradients: Sparse
    eigenvalues: Vector
    bins: Indices
    n_bins: int


@by_reference
class Tables(NamedTuple):
    """All that a sweep reads. It writes only the Ψ and κ of priors that have hyperparameters."""

    components: Components
    stages: Stages
    moves: Moves
    forms: BilinearForms
    covariances: Covariances
    latent: LatentRows
    spectrum: Spectrum


@by_reference
class Errors(NamedTuple):
    """Each residual group's scatter of y - Xβ, expanded about a nearby β₀ so that little cancels.

    With e = y - Xβ₀ and δ = β - β₀, it is eᵀe + δᵀ XᵀX δ - δᵀ Xᵀe - eᵀX δ.

    Attributes:
        n_rows: Of each group.
        origin, origin_scatters: β₀ᵀ, and each group's eᵀe.
        augmented: [δ; Xᵀe]ᵀ.
        scatters: At the present state, with the errors that were last drawn for latent rows.
    """

    n_rows: Vector
    origin: Floats
    origin_scatters: Stack
    augmented: Floats
    scatters: Stack


@by_reference
class State(NamedTuple):
    """One chain.

    Attributes:
        augmented: [β; Xᵀy]ᵀ, (response, column): the coefficients, and then the right-hand side of
            each of the rows' normal equations. A gradient is then one sparse row times it.
        roots: The lower root of each Σ.
        precisions: Each component's Λ_c.
        thetas: The θ of each of `Hyperpriors`.
        imputed: `LatentRows.responses`, with the missing values that were last drawn.
    """

    augmented: Floats
    roots: Stack
    precisions: Stack
    thetas: Floats
    imputed: Floats
    errors: Errors


@by_reference
class Record(NamedTuple):
    """Room for the draws of one call: parts of `State`, each with a first axis of draws."""

    roots: Stacks
    scatters: Stacks
    coefficients: Stack
    thetas: Stack


class RootDensity(NamedTuple):
    """A normal log density in a matrix F: Σ_t -tr(F_tᵀ P_t F_t T_t)/2, plus tr(Fᵀ A).

    Attributes:
        precisions, scatters, linear: Each P_t, each T_t, and A.
        first_prior: Terms before it have F_t = F less its present value. From it on there is a
            term for each covariance's prior, with F_t = F.
    """

    precisions: Stack
    scatters: Stack
    linear: Floats
    first_prior: int


class Strata(NamedTuple):
    """Sets of independent points. A set is from N(0, a Σ + b Σ' + V), of which a part may be seen.

    Attributes:
        first_weights, second_weights: Each set's a and b.
        known: Each V. Empty if all are zero.
        observed_bases: As in `LatentRows`, and `scatters` are in these bases. Empty if all is seen.
    """

    counts: Vector
    scatters: Stack
    first_weights: Vector
    second_weights: Vector
    known: Stack
    observed_bases: Stack

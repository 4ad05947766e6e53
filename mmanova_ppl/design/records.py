"""The plain records that a design is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from mmanova_ppl.design.relatives.relationships import Relationship
from mmanova_ppl.design.rows.typical import UNUSUAL_RATIO, capped, typical, typical_covariance
from mmanova_ppl.design.terms.covariates import Covariate as Covariate
from mmanova_ppl.design.terms.covariates import Curve as Curve
from mmanova_ppl.design.terms.covariates import Variable as Variable
from mmanova_ppl.support.arrays import Booleans, Floats, Integers

INTERCEPT = "Intercept"
RESIDUAL = "residual"
DIFFERENT_TERMS = "The responses have different terms."


@dataclass(frozen=True)
class Factor:
    """A grouping column. Codes elsewhere index `labels`.

    Every label has rows, but for relatives without records, which come last.

    Attributes:
        columns: For `mm(g1, g2)`, the columns whose labels it pools. Otherwise empty.
    """

    name: str
    labels: tuple[str, ...]
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class RelatedFactor:
    """The factor of an interaction that has K. Each combination of the others has a copy of K.

    Attributes:
        codes: Its labels, in the order of K.
    """

    name: str
    codes: Integers
    relationship: Relationship


@dataclass(frozen=True, eq=False)
class Term:
    """A set of factors, perhaps times a covariate. A term that is not flat is a batch.

    Attributes:
        flat: It has no Σ_b: it is `fixed`, or has no factor and no prior on a covariance.
        centred: The factors over which a batch's levels sum to zero. Empty for a flat term,
            whose levels lie in the span of `Design.flat_basis`.
        levels: Factor codes, (level, factor). A centred batch has the whole grid, in C order
            of `grid`: observed combinations of its other factors, then each centred factor.
        observed: Whether each level has rows. The others are latent.
        margins: The coarser terms with the same covariate, which P_b projects out.
        finer: I(b), the finer batches that are not centred against this term.
        df: ν_b, the rank of P_b.
        free_df: What is left of `df` once flat terms that vary only between levels are fitted.
            With missing responses, the least that any one response has, which may be zero.
        replication: r_b = Σ w x² / n_b, with w the `counted_weights` and n_b the observed levels.
        basis: Orthonormal directions, (level, df), of a flat term that is solved jointly with
            others, less any that depended on them. None for a batch, and for a fixed term that
            is balanced and orthogonal to all else: those have a stratum of their own.
        relationship: A known covariance among a batch's levels.
        source: The name under which it is reported with others: `g:poly(x, 2)` for both
            `g:poly(x, 2)[1]` and `g:poly(x, 2)[2]`. Any other term is its own source.
        block: The name of the block in which it is correlated with other batches, or None.
        held_margins: For a slope on a factor's column, the coarser terms without a covariate in
            whose levels the flat terms fit its mean. P_b projects these out too.
        finite_margins: Those that S_b projects out, if they are not `margins`. Related levels
            lose only their mean: sisters share genes as well as a mother.
        related_factor: What `relationship` was made from, if that is K ⊗ I.
        served: The places of the responses whose formulas have it, or None if all do. Its levels
            are zero for the others.
    """

    name: str
    factors: tuple[str, ...]
    covariate: str | None
    flat: bool
    centred: tuple[str, ...]
    levels: Integers
    grid: tuple[int, ...]
    observed: Booleans
    margins: tuple[str, ...] = ()
    finer: tuple[str, ...] = ()
    df: int = 1
    free_df: int = 1
    replication: float = 1.0
    basis: Floats | None = None
    relationship: Relationship | None = None
    source: str = ""
    block: str | None = None
    finite_margins: tuple[str, ...] | None = None
    related_factor: RelatedFactor | None = None
    served: tuple[int, ...] | None = None
    held_margins: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.source:
            object.__setattr__(self, "source", self.name)

    @property
    def n_levels(self) -> int:
        """The number of levels, latent ones included."""
        return len(self.levels)

    # The released name.
    size = n_levels

    @property
    def n_observed(self) -> int:
        return int(self.observed.sum())

    def serves(self, response: int) -> bool:
        return self.served is None or response in self.served

    def centre(self, values: Floats) -> Floats:
        """Apply the sum-to-zero constraints along the first axis, which holds the levels."""
        gridded = values.reshape(self.grid + values.shape[1:])
        for axis in range(1, len(self.grid)):
            gridded = gridded - gridded.mean(axis=axis, keepdims=True)
        return gridded.reshape(values.shape)


@dataclass(frozen=True, eq=False)
class Block:
    """k batches on the same levels, with one kd × kd covariance, indexed by term, then response.

    Its terms share their `factors`, `levels`, `observed` and `centred`.

    Attributes:
        name: Its terms' names, joined by " + ".
        replication: C, the mean over the observed levels of the k × k cross-product of the terms'
            covariates, so that U = Σ + C⁻¹ ⊗ Σ_ε. Its diagonal is the terms' r_b.
    """

    name: str
    terms: tuple[Term, ...]
    replication: Floats
    relationship: Relationship | None = None

    @property
    def free_df(self) -> int:
        """ν_b, less what flat terms and missing responses take from any of its terms."""
        return min(term.free_df for term in self.terms)


@dataclass(frozen=True, eq=False)
class Residual:
    """The errors. Row i has the covariance known[i] + Σ_ε[its group] / weights[i].

    These are the plain fields that are saved. To use them, ask `Design.errors`.

    Attributes:
        df: ν_ε, the rows less the rank of the design. With missing responses, the least that any
            one response has.
        scatter: SS_ε, the weighted least-squares residuals' sum of squares and products. With
            missing responses, `df` times `estimate`.
        estimate: Σ̂_ε, positive definite, pooled over the groups, with the known errors left in.
            What the residuals cannot give of it is filled in roughly. Values whose known error
            is far above the typical one are left out. With no Σ_ε, the typical known error.
        groups: The names of its covariances: `residual`, or `residual[label]` for each group.
            Empty if there is no Σ_ε, and the errors are the known ones alone.
        group_of_row: Each row's place in `groups`, or None for one group.
        known: The known errors' covariances, (row, response, response).
        by: The column that the groups come from.
        weight_column: The column of weights, if they came from one.
        known_columns: Each response's column of standard errors, or None where it has none.
            Empty unless the known errors came from columns.
    """

    df: int
    scatter: Floats
    estimate: Floats
    groups: tuple[str, ...] = (RESIDUAL,)
    group_of_row: Integers | None = None
    weights: Floats | None = None
    known: Floats | None = None
    by: Factor | None = None
    weight_column: str | None = None
    known_columns: tuple[str | None, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether every row has the one covariance Σ_ε."""
        return self.group_of_row is None and self.weights is None and self.known is None

    @property
    def group_shares(self) -> Floats:
        """Each group's share of the rows. `residual` is their covariances' mean, weighted so."""
        if self.group_of_row is None:
            return np.ones(len(self.groups))
        return np.bincount(self.group_of_row, minlength=len(self.groups)) / len(self.group_of_row)

    def _rows_of(self, name: str) -> Booleans | slice:
        if name == RESIDUAL or self.group_of_row is None:
            return slice(None)
        return self.group_of_row == self.groups.index(name)

    def _typical_covariance(self, known: Floats) -> Floats:
        return typical_covariance(known, len(known) - self.df)

    @cached_property
    def typical_weights(self) -> dict[str, float]:
        """The weight of a typical row, in each group and in `residual` as a whole."""
        return {
            name: 1.0 if self.weights is None else typical(self.weights[self._rows_of(name)])
            for name in (*self.groups, RESIDUAL)
        }

    @cached_property
    def typical_known(self) -> Floats:
        """The known covariance of a typical row: what the shares count."""
        if self.known is None:
            return np.zeros(self.estimate.shape)
        return self._typical_covariance(self.known)

    @cached_property
    def typical_known_at_weight_one(self) -> dict[str, Floats]:
        """What the prior adds to Σ_ε, by the names of `typical_weights`: the typical w V."""
        names = dict.fromkeys([*self.groups, RESIDUAL])
        if self.known is None:
            return dict.fromkeys(names, np.zeros(self.estimate.shape))
        known = self.known if self.weights is None else self.known * self.weights[:, None, None]
        return {name: self._typical_covariance(known[self._rows_of(name)]) for name in names}

    @cached_property
    def counted_weights(self) -> Floats | None:
        """The weights that r_b and C are sums of."""
        return None if self.weights is None else capped(self.weights)

    def counted(self, values: Floats) -> Floats:
        """(..., row) values, times the `counted_weights`."""
        return values if self.counted_weights is None else values * self.counted_weights

    def vague_values(self, *, by_weight: bool) -> Booleans | bool:
        """The (row, response) values that say far less than a typical one, and set no scale."""
        vague: Booleans | bool = False
        if self.known is not None:
            limits = UNUSUAL_RATIO * self.typical_known.diagonal()
            vague = np.einsum("nii->ni", self.known) > limits
        if by_weight and self.weights is not None:
            vague = vague | (UNUSUAL_RATIO * self.weights < self.typical_weights[RESIDUAL])[:, None]
        return vague


@dataclass(frozen=True)
class Unidentified:
    """A part of a covariance that the data leave to its prior, which must then be proper.

    Attributes:
        name: The batch or the residual group.
        part: "variance" of one response, with all its covariances; "covariance" of two; or
            "determinant", if each entry has data but too few rows have all the responses.
        reason: A sentence that names the responses and the term.
    """

    name: str
    part: Literal["variance", "covariance", "determinant"]
    responses: tuple[str, ...]
    reason: str


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are fitted, column by column, so that a large table is not copied.

    Attributes:
        responses: One array for each response. NaN marks a missing value.
        codes: Each factor's codes.
        covariates: Each covariate's centred values. A matrix covariate has a scalar stand-in
            here, which serves the design's checks and never a likelihood.
        matrices: Each matrix covariate's centred values, (row, response, response). The term
            adds `matrix @ level` to a row's mean.
        positions: Where each row stood in the table, or None if none was dropped.
        owner: The table that the arrays are views of. While it lives, pandas copies on write.
        columns: The columns that expressions and offsets are computed from.
        members: The codes of each factor of multiple membership, (member, row). It has none in
            `codes`. A row gets the mean of its members' levels.
    """

    responses: tuple[Floats, ...]
    codes: Mapping[str, Integers]
    covariates: Mapping[str, Floats]
    matrices: Mapping[str, Floats] = field(default_factory=dict)
    positions: Integers | None = None
    owner: object = field(default=None, repr=False)
    columns: Mapping[str, Floats] = field(default_factory=dict)
    members: Mapping[str, Integers] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.responses[0])

    @property
    def groupings(self) -> list[Integers]:
        """Every column of codes. Rows that agree in them all are in one cell."""
        return [*self.codes.values(), *(each for own in self.members.values() for each in own)]

    def response_matrix(self) -> Floats:
        """A new (row, response) array."""
        return np.column_stack(self.responses)

    def select(self, chosen: Booleans | Integers | slice) -> "Rows":
        """Some of the rows, with the same coding."""
        return Rows(
            tuple(column[chosen] for column in self.responses),
            {name: codes[chosen] for name, codes in self.codes.items()},
            {name: values[chosen] for name, values in self.covariates.items()},
            {name: values[chosen] for name, values in self.matrices.items()},
            members={name: codes[:, chosen] for name, codes in self.members.items()},
            columns={name: values[chosen] for name, values in self.columns.items()},
        )

"""The plain records that a design is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mmanova_ppl.support.arrays import Booleans, Floats, Integers

INTERCEPT = "Intercept"
RESIDUAL = "residual"


@dataclass(frozen=True)
class Variable:
    """One column as the formula writes it: `x`, `C(x)`, `log(x)` or `I(x**k)`."""

    column: str
    form: Literal["plain", "factor", "log", "power"] = "plain"
    power: int = 1

    @property
    def name(self) -> str:
        if self.form == "log":
            return f"log({self.column})"
        return f"I({self.column}**{self.power})" if self.form == "power" else self.column


@dataclass(frozen=True)
class Factor:
    """A grouping column. Codes elsewhere index `labels`, all of which occur."""

    name: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Covariate:
    """A numeric predictor: the product of its variables, each less its shift, less `centre`.

    A matrix covariate has one variable, no shift, and a d × d `centre`. Its `columns`
    name one table column for each response, or are empty if it came as an array.
    """

    name: str
    variables: tuple[Variable, ...]
    shifts: tuple[float, ...]
    centre: float | Floats
    columns: tuple[str, ...] = ()

    @property
    def is_matrix(self) -> bool:
        return np.ndim(self.centre) == 2

    def evaluate(self, columns: Mapping[str, Floats]) -> Floats:
        """The centred covariate, from raw columns by name."""
        product: Floats = np.ones(())
        for variable, shift in zip(self.variables, self.shifts, strict=True):
            raw = columns[variable.column]
            values = np.log(raw) if variable.form == "log" else raw
            product = product * (values - shift) ** variable.power
        return product - self.centre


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
        replication: r_b = Σ x² / n_b, with n_b the number of observed levels.
        basis: Orthonormal directions, (level, df), of a flat term that is solved jointly with
            others, less any that depended on them. None for a batch, and for a fixed term that
            is balanced and orthogonal to all else: those have a stratum of their own.
        relationship: A known covariance among a batch's levels, (level, level).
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
    relationship: Floats | None = None

    @property
    def size(self) -> int:
        """The number of levels, latent ones included."""
        return len(self.levels)

    @property
    def n_observed(self) -> int:
        return int(self.observed.sum())

    def centre(self, values: Floats) -> Floats:
        """Apply the sum-to-zero constraints along the first axis, which holds the levels."""
        gridded = values.reshape(self.grid + values.shape[1:])
        for axis in range(1, len(self.grid)):
            gridded = gridded - gridded.mean(axis=axis, keepdims=True)
        return gridded.reshape(values.shape)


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
    """

    responses: tuple[Floats, ...]
    codes: Mapping[str, Integers]
    covariates: Mapping[str, Floats]
    matrices: Mapping[str, Floats] = field(default_factory=dict)
    positions: Integers | None = None
    owner: object = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.responses[0])

    def response_matrix(self) -> Floats:
        """A new (row, response) array."""
        return np.column_stack(self.responses)

    def select(self, chosen: Booleans | slice) -> "Rows":
        """Some of the rows, with the same coding."""
        return Rows(
            tuple(column[chosen] for column in self.responses),
            {name: codes[chosen] for name, codes in self.codes.items()},
            {name: values[chosen] for name, values in self.covariates.items()},
            {name: values[chosen] for name, values in self.matrices.items()},
        )

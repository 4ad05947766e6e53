"""R(θ), row by row. Row i has the covariance V_i + Σ_ε[its group] / w_i.

Each step from Σ_ε to that is an `Adjustment`: `Groups`, `Weights`, then `KnownErrors`. `Errors`
takes them in order, and is all that the rest of the package asks. A new kind of error is a new
subclass, with its fields in `Residual` and a line in `errors_of`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from mmanova_ppl.design.records import Factor, Residual
from mmanova_ppl.design.rows.new_columns import positive_numbers, recode, require
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.roots import root_of
from mmanova_ppl.tables.table import Table

# Takes a name, an array that starts with the rows, and the names of its other axes. The twin makes
# a `pm.Data` of it.
AsData: TypeAlias = Callable[..., Any]


def _as_array(name: str, values: np.ndarray, *dims: str) -> np.ndarray:
    return values


class Drawn(NamedTuple):
    """Draws of the errors, (..., row, response). A row's error is `residual` + `known`.

    Attributes:
        unscaled: Draws of N(0, Σ_ε), from which `residual` was made.
    """

    unscaled: Floats
    residual: Floats
    known: Floats | float = 0.0


class Adjustment:
    """One way in which the rows' errors differ from N(0, Σ_ε). The defaults change nothing.

    Attributes:
        is_proportional: A row's covariance stays a multiple of its group's Σ_ε.
        reference_rows: The rows whose covariance is Σ_ε itself, in words, if not all.
        lacking: What to tell the user of new rows that do not give it.
    """

    is_proportional: ClassVar[bool] = True
    reference_rows: ClassVar[tuple[str, ...]] = ()
    lacking: ClassVar[str]

    @property
    def group_of_row(self) -> Integers | int:
        return 0

    @property
    def weights(self) -> Floats | float:
        """What divides Σ_ε."""
        return 1.0

    @property
    def known(self) -> Floats | float:
        """What is added to that."""
        return 0.0

    @property
    def grouping_columns(self) -> tuple[str, ...]:
        """The columns whose labels each have a spread of their own."""
        return ()

    def covariances(self, before: Any, data: AsData) -> Any:
        """The rows' covariances after it, (..., row, d, d), in NumPy or in PyTensor."""
        raise NotImplementedError

    def drawn(self, before: Drawn, rng: np.random.Generator) -> Drawn:
        return before

    def sentence(self, has_residual: bool) -> str:
        """What it does, for the methods paragraph."""
        raise NotImplementedError

    def obstacles(self) -> tuple[str, ...]:
        """Why it leaves the model no closed form, if it does."""
        raise NotImplementedError

    def select(self, rows: Integers | slice) -> "Adjustment":
        raise NotImplementedError

    def read(self, table: Table, scales: Floats) -> "Adjustment | None":
        """The same for new rows, or None if they do not give it.

        Args:
            scales: What each response was divided by.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Groups(Adjustment):
    """Each label of `by` has its own Σ_ε."""

    codes: Integers
    by: Factor

    @property
    def group_of_row(self) -> Integers:
        return self.codes

    @property
    def grouping_columns(self) -> tuple[str, ...]:
        return (self.by.name,)

    def covariances(self, before: Any, data: AsData) -> Any:
        return before.take(data("residual_group", self.codes.astype(np.int32)), axis=-3)

    def sentence(self, has_residual: bool) -> str:
        return f"Each level of `{self.by.name}` had its own residual covariance."

    def obstacles(self) -> tuple[str, ...]:
        return (f"The residual has a covariance for each `{self.by.name}`.",)

    def select(self, rows: Integers | slice) -> "Groups":
        return replace(self, codes=self.codes[rows])

    def read(self, table: Table, scales: Floats) -> "Groups":
        if self.by.name in table.columns:
            codes, labels = recode(table, self.by)
            if len(labels) == len(self.by.labels):
                return replace(self, codes=codes)
        raise MmanovaError(
            f"The residual differs by `{self.by.name}`, so each new row needs one of its fitted "
            f"labels ({listing(self.by.labels)}). Give that, or use error=False."
        )


@dataclass(frozen=True, eq=False)
class Weights(Adjustment):
    """Σ_ε is divided by each row's weight."""

    values: Floats
    column: str | None

    reference_rows = ("a row of weight one",)
    lacking = "The new rows have no weights, so each has the weight one."

    @property
    def weights(self) -> Floats:
        return self.values

    def covariances(self, before: Any, data: AsData) -> Any:
        return before / data("residual_weight", self.values)[:, None, None]

    def drawn(self, before: Drawn, rng: np.random.Generator) -> Drawn:
        return before._replace(residual=before.residual / np.sqrt(self.values)[:, None])

    def sentence(self, has_residual: bool) -> str:
        column = f", `{self.column}`" * bool(self.column)
        return f"Each row's residual covariance was divided by its weight{column}."

    def obstacles(self) -> tuple[str, ...]:
        return ("The rows have weights.",)

    def select(self, rows: Integers | slice) -> "Weights":
        return replace(self, values=self.values[rows])

    def read(self, table: Table, scales: Floats) -> "Weights | None":
        if self.column is None or self.column not in table.columns:
            return None
        return replace(self, values=positive_numbers(table, self.column, allow_zero=False))


@dataclass(frozen=True, eq=False)
class KnownErrors(Adjustment):
    """Each row's V is added.

    Attributes:
        matrices: V, (row, response, response).
        columns: Each response's column of standard errors, or None. Empty if V was an array.
    """

    matrices: Floats
    columns: tuple[str | None, ...]

    is_proportional = False
    lacking = "The new rows have no known errors, so these are their true values."

    @property
    def known(self) -> Floats:
        return self.matrices

    def covariances(self, before: Any, data: AsData) -> Any:
        return before + data("known_error", self.matrices, "response", "response_bis")

    def drawn(self, before: Drawn, rng: np.random.Generator) -> Drawn:
        normals = rng.standard_normal(before.residual.shape)
        return before._replace(known=np.einsum("...ni,nij->...nj", normals, root_of(self.matrices)))

    def sentence(self, has_residual: bool) -> str:
        names = list(dict.fromkeys(name for name in self.columns if name))
        source = f", with standard errors from {listing(names, len(names))}," * bool(names)
        role = "added to the residual" if has_residual else "the only errors: there was no residual"
        return f"Known errors{source} were {role}."

    def obstacles(self) -> tuple[str, ...]:
        """Equal known errors only move the closed form's bound."""
        deviations = np.sqrt(self.matrices[0].diagonal())
        differ = np.ptp(self.matrices, axis=0) > 1e-10 * np.outer(deviations, deviations)
        return ("The known errors differ between rows.",) if differ.any() else ()

    def select(self, rows: Integers | slice) -> "KnownErrors":
        return replace(self, matrices=self.matrices[rows])

    def read(self, table: Table, scales: Floats) -> "KnownErrors | None":
        if not any(column in table.columns for column in self.columns):
            return None
        matrices = np.zeros((len(table), len(scales), len(scales)))
        for place, column in enumerate(self.columns):
            if column is not None:
                require(table, column)
                errors = positive_numbers(table, column, allow_zero=True) / scales[place]
                matrices[:, place, place] = errors**2
        return replace(self, matrices=matrices)


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of some rows. Its arrays are read-only, and take no memory where all are alike.

    Attributes:
        groups: The names of the Σ_ε, as in `Residual.groups`. Empty if there is no residual.
    """

    n_rows: int
    n_responses: int
    groups: tuple[str, ...]
    adjustments: tuple[Adjustment, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether every row has the one covariance Σ_ε."""
        return not self.adjustments

    @property
    def is_proportional(self) -> bool:
        """Whether each row's covariance is a multiple of its group's Σ_ε, so one factor serves."""
        return all(each.is_proportional for each in self.adjustments)

    @cached_property
    def group_of_row(self) -> Integers:
        """Each row's place in `groups`."""
        places = reduce(add, (each.group_of_row for each in self.adjustments), 0)
        return np.broadcast_to(places, self.n_rows)

    @cached_property
    def weights(self) -> Floats:
        """w, (row,)."""
        weights = reduce(mul, (each.weights for each in self.adjustments), 1.0)
        return np.broadcast_to(weights, self.n_rows)

    @cached_property
    def known(self) -> Floats:
        """V, (row, response, response)."""
        known = reduce(add, (each.known for each in self.adjustments), 0.0)
        return np.broadcast_to(known, (self.n_rows, self.n_responses, self.n_responses))

    @property
    def reference_rows(self) -> list[str]:
        return [words for each in self.adjustments for words in each.reference_rows]

    @property
    def grouping_columns(self) -> list[str]:
        return [column for each in self.adjustments for column in each.grouping_columns]

    @property
    def sentences(self) -> list[str]:
        return [each.sentence(bool(self.groups)) for each in self.adjustments]

    @property
    def obstacles(self) -> tuple[str, ...]:
        """Why errors like these have no closed form."""
        return tuple(reason for each in self.adjustments for reason in each.obstacles())

    def covariances(self, residuals: Any, data: AsData = _as_array) -> Any:
        """The rows' covariances, in NumPy or in PyTensor. They broadcast to (..., row, d, d).

        Args:
            residuals: Σ_ε, (..., group, d, d). A lone one may be (d, d), and none is 0.
        """
        for each in self.adjustments:
            residuals = each.covariances(residuals, data)
        return residuals

    def draw(
        self,
        colour: Callable[[str, Floats], Floats],
        leading: tuple[int, ...],
        rng: np.random.Generator,
    ) -> Drawn:
        """New errors, (*leading, row, response).

        Args:
            colour: Gives standard normal (*leading, row, response) a named group's Σ_ε.
        """
        normals = rng.standard_normal((*leading, self.n_rows, self.n_responses))
        unscaled = np.zeros(normals.shape)
        for place, name in enumerate(self.groups):
            if (rows := self.group_of_row == place).any():
                unscaled[..., rows, :] = colour(name, normals[..., rows, :])
        drawn = Drawn(unscaled, unscaled)
        for each in self.adjustments:
            drawn = each.drawn(drawn, rng)
        return drawn

    def select(self, rows: Integers | slice) -> "Errors":
        adjustments = tuple(each.select(rows) for each in self.adjustments)
        return replace(self, n_rows=len(self.group_of_row[rows]), adjustments=adjustments)

    def read(self, table: Table, scales: Floats) -> tuple["Errors", list[str]]:
        """The errors of new rows, with notes on what those leave out."""
        found = {each: each.read(table, scales) for each in self.adjustments}
        adjustments = tuple(new for new in found.values() if new is not None)
        notes = [each.lacking for each, new in found.items() if new is None]
        return replace(self, n_rows=len(table), adjustments=adjustments), notes


def errors_of(residual: Residual, n_rows: int) -> Errors:
    """The objects for the plain fields that are saved."""
    adjustments: list[Adjustment] = []
    if residual.by is not None and residual.group_of_row is not None:
        adjustments.append(Groups(residual.group_of_row, residual.by))
    if residual.weights is not None:
        adjustments.append(Weights(residual.weights, residual.weight_column))
    if residual.known is not None:
        adjustments.append(KnownErrors(residual.known, residual.known_columns))
    return Errors(n_rows, len(residual.estimate), residual.groups, tuple(adjustments))

"""`Design`: all that an engine needs to know about a table and a formula."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.design.linear.errors import Errors, errors_of
from mmanova_ppl.design.records import RESIDUAL, Block, Covariate, Residual, Term, Unidentified
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import counted, unknown


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Structure):
    """A `Structure` with its residual, and what follows from the two.

    Attributes:
        interactions: As the user gave it, or None. `Term.centred` says what came of it.
        scales: What each response was divided by: ones, unless `standardize` was asked for.
        obstacles: Each reason why the closed form does not apply. Empty if it does.
        unidentified: What the data cannot tell about some response, or pair of responses.
        has_intercept: The formula has no `0 +`. With `0 + f` the mean is still a term, which
            the coefficients of `f` take up.
        offset: The sum of the formula's offsets. It has been taken from the rows' responses.
    """

    formula: str
    interactions: str | None
    scales: Floats
    residual: Residual
    obstacles: tuple[str, ...]
    notes: tuple[str, ...]
    unidentified: tuple[Unidentified, ...] = ()
    has_intercept: bool = True
    offset: Covariate | None = None

    @cached_property
    def errors(self) -> Errors:
        """What the groups, weights and known errors do to the rows."""
        return errors_of(self.residual, len(self.rows))

    @property
    def computed(self) -> list[Covariate]:
        """The covariates, and any offset."""
        return [*self.covariates.values(), *filter(None, [self.offset])]

    @property
    def row_offsets(self) -> Floats | float:
        return 0.0 if self.offset is None else self.offset.evaluate(self.rows.columns)

    def as_given(self, values: Floats) -> Floats:
        """(..., row, response) values in the user's units, with any offset put back."""
        return values * self.scales + np.reshape(self.row_offsets, (-1, 1))

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Every batch, once: alone, or with those that it is correlated with."""
        members: dict[str, list[Term]] = {}
        for term in self.batches:
            members.setdefault(term.block or term.name, []).append(term)
        return tuple(self._block(name, terms) for name, terms in members.items())

    def _block(self, name: str, terms: list[Term]) -> Block:
        replication = np.array([[terms[0].replication]])
        if len(terms) > 1:
            columns = np.array([self.row_weights(term) for term in terms])
            counted_columns = self.residual.counted(columns) * self.row_concentrations(terms[0])
            replication = counted_columns @ columns.T / terms[0].n_observed
        return Block(name, tuple(terms), replication, terms[0].relationship)

    def block(self, name: str) -> Block:
        """The block of that name, or the one that holds the batch of that name."""
        for block in self.blocks:
            if name in (block.name, *(term.name for term in block.terms)):
                return block
        raise unknown("batch", name, [term.name for term in self.batches])

    @property
    def covariance_sizes(self) -> dict[str, int]:
        """The order of each covariance that is a parameter: blocks, then residual groups."""
        d = len(self.responses)
        sizes = {block.name: len(block.terms) * d for block in self.blocks}
        return sizes | dict.fromkeys(self.residual.groups, d)

    @property
    def has_residual(self) -> bool:
        """Whether there is any Σ_ε. Without one, no list of names here has `residual`."""
        return bool(self.residual.groups)

    @property
    def _residual_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.residual.groups, RESIDUAL])) * self.has_residual

    @property
    def super_names(self) -> tuple[str, ...]:
        """The d × d superpopulation covariances that are reported."""
        return (*(term.name for term in self.batches), *self._residual_names)

    @property
    def finite_names(self) -> tuple[str, ...]:
        """The terms whose finite-population covariance is reported: those with a factor."""
        return (*(t.name for t in self.terms if t.factors and t.df), *self._residual_names)

    @property
    def is_orthogonal(self) -> bool:
        """Whether the closed form applies to this design."""
        return not self.obstacles

    @property
    def balance(self) -> str:
        """The design in a few words. Fixed terms need no balance for the closed form."""
        if self.obstacles:
            return "no closed form"
        if any(term.factors and term.basis is not None and term.df for term in self.terms):
            return "unbalanced only in its fixed terms"
        return "balanced and orthogonal"

    @property
    def residual_df(self) -> int:
        return self.residual.df

    @property
    def residual_scatter(self) -> Floats:
        return self.residual.scatter

    @property
    def noise(self) -> Floats:
        """Σ̂_ε, with the known errors left in."""
        return self.residual.estimate

    def with_residual(self, **changes: Any) -> "Design":
        """The same design with some fields of its `Residual` replaced."""
        return replace(self, residual=replace(self.residual, **changes))

    def table(self) -> pd.DataFrame:
        """Each term's levels, degrees of freedom and replication."""
        lines = {
            term.name: (
                "flat" if term.flat else "batch",
                term.n_observed,
                term.df,
                term.replication,
            )
            for term in self.terms
        }
        if self.has_residual:
            lines[RESIDUAL] = ("batch", len(self.rows), self.residual_df, 1.0)
        columns = ["kind", "levels", "df", "replication"]
        return pd.DataFrame.from_dict(lines, orient="index", columns=columns)

    def __repr__(self) -> str:
        extent = f"{counted(len(self.rows), 'row')}, {counted(len(self.responses), 'response')}"
        table = self.table().to_string(float_format=lambda value: f"{value:.6g}")
        if self.is_orthogonal:
            verdict = [f"The design is {self.balance}, so the closed form applies."]
        else:
            verdict = ["The closed form does not apply:", *(f"- {why}" for why in self.obstacles)]
        return "\n".join([self.formula, extent, "", table, "", *verdict])

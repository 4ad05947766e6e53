"""`Design`: all that an engine needs to know about a table and a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mmanova_ppl.design.cells import Cells, locate, summarise
from mmanova_ppl.design.margins import Contrasts, contrasts_of
from mmanova_ppl.design.records import RESIDUAL, Covariate, Factor, Rows, Term
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import counted, unknown


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The terms of a model, their levels, and the rows.

    Attributes:
        terms: The intercept, then the formula's terms. The residual is not a term.
        scales: What each response was divided by: ones, unless `standardize` was asked for.
        residual_df: The number of complete rows less the rank of the design.
        residual_scatter: The least-squares residuals' sum of squares and products.
        noise: Σ̂_ε. Where the residuals cannot give all of it, a rough diagonal.
        obstacles: Each reason why the closed form does not apply. Empty if it does.
    """

    formula: str
    responses: tuple[str, ...]
    factors: Mapping[str, Factor]
    covariates: Mapping[str, Covariate]
    terms: tuple[Term, ...]
    rows: Rows
    interactions: str
    scales: Floats
    residual_df: int
    residual_scatter: Floats
    noise: Floats
    obstacles: tuple[str, ...]
    notes: tuple[str, ...]
    known_cells: list[Cells] = field(default_factory=list)
    known_contrasts: dict[str, Contrasts] = field(default_factory=dict)

    @property
    def batches(self) -> tuple[Term, ...]:
        """The terms that have a superpopulation covariance."""
        return tuple(term for term in self.terms if not term.flat)

    @property
    def super_names(self) -> tuple[str, ...]:
        return (*(term.name for term in self.batches), RESIDUAL)

    @property
    def finite_names(self) -> tuple[str, ...]:
        """The terms whose finite-population covariance is reported: those with a factor."""
        return (*(term.name for term in self.terms if term.factors and term.df), RESIDUAL)

    @property
    def is_orthogonal(self) -> bool:
        """Whether the closed form applies to this design."""
        return not self.obstacles

    @property
    def cells(self) -> Cells:
        """Counts and sums for each combination of the factors."""
        if not self.known_cells:
            self.known_cells.append(summarise(self.rows, self.terms))
        return self.known_cells[0]

    def on(self, rows: Rows) -> "Design":
        """The same terms on other rows, for `row_levels`, `row_weights` and `cells`."""
        return replace(self, rows=rows, known_cells=[])

    def term(self, name: str) -> Term:
        for term in self.terms:
            if term.name == name:
                return term
        raise unknown("term", name, [term.name for term in self.terms])

    def contrasts(self, term: Term) -> Contrasts:
        """P_b. Its `project` acts on the first axis, and zeroes latent levels."""
        if term.name not in self.known_contrasts:
            margins = [self.term(name) for name in term.margins]
            self.known_contrasts[term.name] = contrasts_of(term, margins, self.cells)
        return self.known_contrasts[term.name]

    def flat_basis(self, term: Term) -> Floats:
        """Orthonormal columns that span a flat term's levels, (level, df)."""
        return self.contrasts(term).basis() if term.basis is None else term.basis

    def row_levels(self, term: Term) -> Integers:
        """The level of `term` that each row has."""
        return locate(term.levels, [self.rows.codes[name] for name in term.factors], len(self.rows))

    def row_weights(self, term: Term) -> Floats:
        """What multiplies each row's level: the centred covariate, or one."""
        if term.covariate is None:
            return np.ones(len(self.rows))
        return self.rows.covariates[term.covariate]

    def level_labels(self, term: Term) -> list[tuple[str, ...]]:
        """Each level's labels, one for each factor."""
        labels = [self.factors[name].labels for name in term.factors]
        return [
            tuple(choices[code] for choices, code in zip(labels, level, strict=True))
            for level in term.levels
        ]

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
        lines[RESIDUAL] = ("batch", len(self.rows), self.residual_df, 1.0)
        columns = ["kind", "levels", "df", "replication"]
        return pd.DataFrame.from_dict(lines, orient="index", columns=columns)

    def __repr__(self) -> str:
        size = f"{counted(len(self.rows), 'row')}, {counted(len(self.responses), 'response')}"
        table = self.table().to_string(float_format=lambda value: f"{value:.6g}")
        if self.is_orthogonal:
            verdict = ["The design is balanced and orthogonal, so the closed form applies."]
        else:
            verdict = ["The closed form does not apply:", *(f"- {why}" for why in self.obstacles)]
        return "\n".join([self.formula, size, "", table, "", *verdict])

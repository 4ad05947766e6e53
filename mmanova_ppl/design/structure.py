"""`Structure`: the terms and their rows, before anything is said of the residual."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from mmanova_ppl.design.records import INTERCEPT, Covariate, Factor, Rows, Term
from mmanova_ppl.design.rows.cells import Cells, concentrations, locate, members_of, summarise
from mmanova_ppl.design.terms.margins import Contrasts, contrasts_of
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.errors import unknown


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Structure:
    """The terms of a model, their levels, and the rows.

    Attributes:
        terms: Any intercept, then the formula's terms. The residual is not a term.
    """

    responses: tuple[str, ...]
    factors: Mapping[str, Factor]
    covariates: Mapping[str, Covariate]
    terms: tuple[Term, ...]
    rows: Rows
    known_cells: list[Cells] = field(default_factory=list)
    known_contrasts: dict[str, Contrasts] = field(default_factory=dict)

    @property
    def batches(self) -> tuple[Term, ...]:
        """The terms that have a superpopulation covariance."""
        return tuple(term for term in self.terms if not term.flat)

    @property
    def has_mean(self) -> bool:
        """Whether the intercept is a term."""
        return self.terms[0].name == INTERCEPT

    @property
    def sources(self) -> dict[str, tuple[Term, ...]]:
        """The terms, gathered under the names that they are reported by."""
        names = dict.fromkeys(term.source for term in self.terms)
        return {name: tuple(t for t in self.terms if t.source == name) for name in names}

    @property
    def terms_differ(self) -> bool:
        """Whether some term is in the formulas of only some responses."""
        return any(term.served is not None for term in self.terms)

    @property
    def alike_responses(self) -> list[list[int]]:
        """The responses' places, gathered by the terms that they have."""
        if not self.terms_differ:
            return [list(range(len(self.responses)))]
        sharing: dict[tuple[Term, ...], list[int]] = {}
        for place in range(len(self.responses)):
            sharing.setdefault(self.terms_of(place), []).append(place)
        return list(sharing.values())

    def terms_of(self, response: int) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if term.serves(response))

    def served(self, name: str) -> Booleans:
        """Which responses a term, a source or a residual has. A block's terms follow each other."""

        def responses_of(term: Term) -> Booleans:
            places = np.arange(len(self.responses))
            return places >= 0 if term.served is None else np.isin(places, term.served)

        if block := [term for term in self.terms if term.block == name]:
            return np.concatenate([responses_of(term) for term in block])
        own = [responses_of(term) for term in self.terms if name in (term.name, term.source)]
        return np.any(own, axis=0) if own else np.ones(len(self.responses), dtype=bool)

    @property
    def cells(self) -> Cells:
        """Counts and sums for each combination of the factors."""
        if not self.known_cells:
            self.known_cells.append(summarise(self.rows, self.terms))
        return self.known_cells[0]

    def on(self, rows: Rows) -> Self:
        """The same terms on other rows, for `row_levels`, `row_weights` and `cells`."""
        return replace(self, rows=rows, known_cells=[])

    def term(self, name: str) -> Term:
        for term in self.terms:
            if term.name == name:
                return term
        raise unknown("term", name, [term.name for term in self.terms])

    def coded_factors(self, term: Term) -> list[str]:
        """The factors before the bar whose columns are in a term's covariate."""
        return [] if term.covariate is None else self.covariates[term.covariate].factors

    def contrasts(self, term: Term) -> Contrasts:
        """P_b. Its `project` acts on the first axis, and zeroes latent levels."""
        if term.name not in self.known_contrasts:
            margins = [self.term(name) for name in (*term.margins, *term.held_margins)]
            self.known_contrasts[term.name] = contrasts_of(term, margins, self.cells)
        return self.known_contrasts[term.name]

    def finite_contrasts(self, term: Term) -> Contrasts:
        """The projection in S_b, whose rank is its divisor."""
        if term.finite_margins in (None, (*term.margins, *term.held_margins)):
            return self.contrasts(term)
        return contrasts_of(term, list(map(self.term, term.finite_margins or ())), self.cells)

    def finite_df(self, term: Term) -> int:
        return term.df if term.finite_margins is None else self.finite_contrasts(term).rank

    def flat_basis(self, term: Term) -> Floats:
        """Orthonormal columns that span a flat term's levels, (level, df)."""
        return self.contrasts(term).basis() if term.basis is None else term.basis

    def row_levels(self, term: Term) -> Integers:
        """The level that each row has, of a term without multiple membership."""
        return locate(term.levels, [self.rows.codes[name] for name in term.factors], len(self.rows))

    def row_memberships(self, term: Term) -> Integers:
        """The levels of `term` whose mean each row gets, (member, row)."""
        members = members_of(self.rows.members, term)
        return self.row_levels(term)[None] if members is None else members

    def row_concentrations(self, term: Term) -> Floats | float:
        """What each row counts for in r_b: one, or less if it is shared among levels."""
        return concentrations(members_of(self.rows.members, term), term.n_observed)

    def row_weights(self, term: Term) -> Floats:
        """What multiplies each row's level: the centred covariate, or one."""
        if term.covariate is None:
            return np.ones(len(self.rows))
        return self.rows.covariates[term.covariate]

    def indicators(self, term: Term, scales: Floats | float = 1.0) -> sparse.csr_array:
        """Z, (row, level), with each row times its scale. Nothing else builds it."""
        levels, n_rows = self.row_memberships(term), len(self.rows)
        shares = np.repeat(self.row_weights(term) * scales / len(levels), len(levels))
        entries = shares, levels.T.flatten(), np.arange(n_rows + 1) * len(levels)
        matrix = sparse.csr_array(entries, (n_rows, term.n_levels))
        matrix.sum_duplicates()
        return matrix

    def level_labels(self, term: Term) -> list[tuple[str, ...]]:
        """Each level's labels, one for each factor."""
        labels = [self.factors[name].labels for name in term.factors]
        return [
            tuple(choices[code] for choices, code in zip(labels, level, strict=True))
            for level in term.levels
        ]

    def part(self, chosen: Booleans | slice, responses: Sequence[int] | None = None) -> "Structure":
        """Some rows of some responses, with the terms that any of those has.

        A level that has none of these rows becomes latent.
        """
        places = range(len(self.responses)) if responses is None else responses
        rows = replace(self.rows, responses=tuple(self.rows.responses[at] for at in places))
        rows = rows.select(chosen)
        cells = summarise(rows, self.terms)
        terms, contrasts = [], {}
        for term in (each for each in self.terms if any(map(each.serves, places))):
            term = replace(term, served=None)
            observed = np.bincount(cells.memberships(term).ravel(), minlength=term.n_levels) > 0
            if (observed != term.observed).any() and not term.flat:
                term = replace(term, observed=observed)
                margins = [self.term(name) for name in (*term.margins, *term.held_margins)]
                contrasts[term.name] = contrasts_of(term, margins, cells)
                df = contrasts[term.name].rank
                terms.append(replace(term, df=df, free_df=min(df, term.free_df)))
            else:
                contrasts[term.name] = self.contrasts(term)
                terms.append(replace(term, observed=observed))
        return Structure(
            responses=tuple(self.responses[at] for at in places),
            factors=self.factors,
            covariates=self.covariates,
            terms=tuple(terms),
            rows=rows,
            known_cells=[cells],
            known_contrasts=contrasts,
        )

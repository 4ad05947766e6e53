"""The population's coefficients as lme4's `fixef` has them: at zero, against a reference level.

Each covariate is expanded into powers about zero. The terms that then multiply one power make a
function of the factors' cells, which R's indicator columns reproduce.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import INTERCEPT, Term
from mmanova_ppl.design.rows.cells import locate, number_combinations
from mmanova_ppl.design.terms.polynomials import Monomial
from mmanova_ppl.design.terms.r_columns import columns_of, monomial_of, monomials_of
from mmanova_ppl.results.labels import label, level_columns, with_notes
from mmanova_ppl.results.populations import in_population
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.estimable import ROUNDING, unseen_direction
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.names import distinct

MOST_COLUMNS = 6000


@dataclass(frozen=True, eq=False)
class _Coding:
    """The coefficients of one power of the covariates.

    Attributes:
        owners: The term that each coefficient comes from.
        dropped: The columns that repeat earlier ones, or that no row has.
        crosses: For each term that has this power, Xᵀ Z times its weight: (coefficient, level).
        root: That of Xᵀ X, where X has a row for each cell.
    """

    names: list[str]
    owners: list[Term]
    dropped: list[str]
    crosses: dict[Term, sparse.csr_array]
    root: Floats

    def of(self, levels: dict[Term, Floats]) -> Floats:
        """From each term's (level, column) values, (coefficient, column)."""
        right = sum(cross @ levels[term] for term, cross in self.crosses.items())
        return linalg.cho_solve((self.root, True), right)


def _independent(gram: Floats) -> np.ndarray:
    """The columns that do not depend on earlier ones, which are those that lme4 keeps."""
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1))
    ridged = gram / lengths / lengths[:, None] + 1e-11 * np.eye(len(gram))
    return np.linalg.cholesky(ridged).diagonal() ** 2 > 1e-6


def _coding(design: Design, own: Sequence[Term], weights: dict[Term, float]) -> _Coding:
    factors = list(dict.fromkeys(name for term in weights for name in term.factors))
    every = design.cells
    cells = number_combinations([every.codes[name] for name in factors], len(every.counts))[1]
    codes, n_cells = dict(zip(factors, cells.T, strict=True)), len(cells)
    sizes = [prod(int(codes[name].max()) + 1 for name in term.factors) for term in own]
    if max(sizes) > MOST_COLUMNS:
        raise MmanovaError(
            f"`{own[int(np.argmax(sizes))].name}` has {max(sizes):,} cells, too many to code "
            "against a reference. Use `fit.levels` or `fit.means`."
        )
    columns = [columns_of(design, term, own, codes, n_cells) for term in own]
    matrix = sparse.hstack([each.indicators for each in columns], format="csc")
    gram = (matrix.T @ matrix).toarray()
    kept = _independent(gram)
    names = np.array([name for each in columns for name in each.names])
    owners = [term for term, each in zip(own, columns, strict=True) for _ in each.names]
    crosses = {}
    for term, weight in weights.items():
        places = locate(term.levels, [codes[name] for name in term.factors], n_cells)
        entries = np.full(n_cells, weight), (np.arange(n_cells), places)
        crosses[term] = matrix[:, kept].T @ sparse.csr_array(entries, (n_cells, term.n_levels))
    return _Coding(
        names[kept].tolist(),
        [owners[place] for place in np.flatnonzero(kept)],
        names[~kept].tolist(),
        crosses,
        np.linalg.cholesky(gram[np.ix_(kept, kept)]),
    )


def _degree(design: Design, term: Term) -> int:
    variables = () if term.covariate is None else design.covariates[term.covariate].variables
    return len(term.factors) + len(variables)


def _codings(design: Design, terms: Sequence[Term]) -> dict[Monomial, _Coding]:
    expanded = {term: monomials_of(design, term) for term in terms}
    codings = {}
    for monomial in dict.fromkeys(monomial_of(design, term) for term in terms):
        own = [term for term in terms if monomial_of(design, term) == monomial]
        weights = {term: each[monomial] for term, each in expanded.items() if monomial in each}
        codings[monomial] = _coding(design, own, weights)
    return codings


def _at_zero_matrices(design: Design, levels: dict[Term, Floats], shape: tuple[int, ...]) -> Floats:
    """What the intercept gains when each common matrix covariate is zero, and not at its centre."""
    gain = np.zeros(shape)
    for term, values in levels.items():
        if term.covariate in design.rows.matrices:
            centre = np.asarray(design.covariates[str(term.covariate)].centre)
            gain -= values.mean(axis=0).reshape(shape) @ centre.T
    return gain


class _Formula:
    """The coefficients of the formula that `response` has.

    Attributes:
        dropped: The columns of R's that the table cannot tell from earlier ones.
    """

    def __init__(self, design: Design, response: int) -> None:
        common = [term for term in design.terms_of(response) if term.flat or not term.factors]
        # A covariate that repeats others was set to zero, which is to drop it.
        repeated = [term for term in common if not term.df and not term.factors]
        terms = sorted((t for t in common if t not in repeated), key=lambda t: _degree(design, t))
        if not terms:
            raise MmanovaError("Every term is in a bracket, so there are no coefficients.")
        self._terms, self._codings = terms, _codings(design, terms)
        codings = self._codings.values()
        direction = unseen_direction(design, terms)
        changes = {term: direction[term.name] for term in terms}
        self._unknowable = np.concatenate([_is_moved(coding, changes) for coding in codings])
        self._names = np.array(distinct(name for coding in codings for name in coding.names))
        owners = [terms.index(term) for coding in codings for term in coding.owners]
        self._order = np.argsort(owners, kind="stable")
        self.names: list[str] = self._names[self._order].tolist()
        self.dropped = [name for coding in codings for name in coding.dropped]
        self.dropped += [term.name for term in repeated]

    def of(self, fit: Posterior) -> Floats:
        """(chain, draw, coefficient, response), from levels in the superpopulation."""
        design, shape = fit.design, (*fit.draws.shape, len(fit.design.responses))
        levels = {term: level_columns(design, fit.draws, term) for term in self._terms}
        for mean in (term for term in self._terms if term.name == INTERCEPT):
            levels[mean] = levels[mean] + _at_zero_matrices(design, levels, shape).ravel()
        parts = [each.of(levels).reshape(-1, *shape) for each in self._codings.values()]
        values = np.concatenate(parts) * design.scales
        values[self._unknowable] = np.nan
        return np.moveaxis(values[self._order], 0, 2)

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.dropped:
            notes.append(
                f"Dropped {listing(self.dropped)}, which the table cannot tell from earlier "
                "columns. Those then hold their effects too."
            )
        if self._unknowable.any():
            names = listing(self._names[self._unknowable])
            notes.append(f"Not estimable, and so NaN: {names}, which depend on each other.")
        return notes


class Coefficients:
    """What is worked out once about a design, to turn any of its fits' levels into coefficients.

    Attributes:
        absent: The (coefficient, response) that the response's formula lacks. They are NaN.
        dropped: The columns of R's that the table cannot tell from earlier ones.
    """

    def __init__(self, design: Design) -> None:
        self._formulas = {_Formula(design, own[0]): own for own in design.alike_responses}
        self.names = list(dict.fromkeys(name for each in self._formulas for name in each.names))
        self.absent = np.ones((len(self.names), len(design.responses)), dtype=bool)
        for formula, responses in self._formulas.items():
            self.absent[self._places(formula)[:, None], responses] = False
        self.notes = list(dict.fromkeys(note for each in self._formulas for note in each.notes))
        self.dropped = [name for each in self._formulas for name in each.dropped]
        if self.absent.any():
            self.notes.append("A response has no coefficient for a term that its formula lacks.")

    def _places(self, formula: _Formula) -> Integers:
        return pd.Index(self.names).get_indexer(pd.Index(formula.names))

    def of(self, fit: Posterior) -> Floats:
        """(chain, draw, coefficient, response)."""
        fit = in_population(fit, "super")
        if len(self._formulas) == 1:
            return next(iter(self._formulas)).of(fit)
        values = np.full((*fit.draws.shape, *self.absent.shape), np.nan)
        for formula, responses in self._formulas.items():
            values[:, :, self._places(formula)[:, None], responses] = formula.of(fit)[
                ..., responses
            ]
        return values


def coefficients(fit: Posterior) -> xr.DataArray:
    coded = Coefficients(fit.design)
    values, responses = coded.of(fit), fit.design.responses
    array = label(values, "coefficient_value", coefficient=coded.names, response=responses)
    if coded.absent.any():
        array = array.assign_coords(absent=(("coefficient", "response"), coded.absent))
    return with_notes(array.copy(data=values), coded.notes)


def _is_moved(coding: _Coding, changes: dict[Term, Floats]) -> np.ndarray:
    size = max(
        float(np.max(abs(cross) @ np.abs(changes[t]))) for t, cross in coding.crosses.items()
    )
    return np.abs(coding.of(changes)[:, 0]) > ROUNDING * size / coding.root.diagonal().max() ** 2

"""Covariances as they are reported: by source, between batches, and at any covariate value."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import find_name
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import squared_shares
from mmanova_ppl.draws import CovarianceDraws, DenseCovariances, Draws
from mmanova_ppl.draws.covariances import log_determinant_over
from mmanova_ppl.results.criteria import POPULATION_TITLES, population_draws
from mmanova_ppl.results.labels import term_with_levels
from mmanova_ppl.results.points import At, mixture_at, partners
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError


def mean_square(design: Design, term: Term) -> float:
    """The mean square over the rows of a term's scalar covariate, or one for a plain factor."""
    return 1.0 if term.covariate is None else float(np.mean(design.row_weights(term) ** 2))


def row_share(design: Design, first: Term, second: Term | None = None) -> float:
    """The mean over the rows of z₁ᵀ z₂, which turns two terms' covariance into a row's.

    It is their covariates' mean product, and less under multiple membership.
    """
    products = design.row_weights(first) * design.row_weights(second or first)
    return float(np.mean(products * squared_shares(design.row_memberships(first))))


@dataclass(frozen=True, eq=False)
class _Pooled:
    """Weighted sums of other covariances. `weights` is (source, part).

    Attributes:
        served: The responses that each source has.
    """

    names: tuple[str, ...]
    ranks: tuple[int, ...]
    parts: CovarianceDraws
    weights: Floats
    served: list[Booleans]

    @cached_property
    def log_determinants(self) -> Floats:
        logs = self.parts.log_determinants[..., self.weights.argmax(axis=1)]
        for place in np.flatnonzero(np.count_nonzero(self.weights, axis=1) > 1).tolist():
            logs[..., place] = np.nan
            # With very many responses no matrices are kept, so a sum's determinant is unknown.
            with suppress(MmanovaError):
                logs[..., place] = log_determinant_over(
                    self.served[place], self.matrices()[:, :, place], self.ranks[place]
                )
        return logs

    def matrices(self) -> Floats:
        return np.einsum("sp,cdpij->cdsij", self.weights, self.parts.matrices())

    def variances(self) -> Floats:
        return self.weights @ self.parts.variances()

    def traces(self) -> Floats:
        return self.parts.traces() @ self.weights.T

    def totals(self) -> Floats:
        return self.parts.totals() @ self.weights.T


def reported(design: Design, draws: Draws, population: str, at: At = None) -> CovarianceDraws:
    """One population's covariances, with the columns of each `poly` or `ns` as one source.

    Such a source is the sum of its columns' contributions, which are orthogonal on the table.
    """
    parts = population_draws(draws, population)
    if at is not None:
        parts = _moved(design, draws, population, at)
    pooled = {t.name: t for terms in design.sources.values() if terms[1:] for t in terms}
    if not pooled.keys() & set(parts.names):
        return parts
    sources = [pooled[name].source if name in pooled else name for name in parts.names]
    names = tuple(dict.fromkeys(sources))
    member = np.array([[source == name for source in sources] for name in names])
    scales = [mean_square(design, pooled[name]) if name in pooled else 1 for name in parts.names]
    served = [design.served(name) for name in names]
    ranks = np.minimum(member @ np.array(parts.ranks), np.sum(served, axis=1))
    return _Pooled(names, tuple(ranks.tolist()), parts, member * np.array(scales), served)


def check_any(names: Collection[str], population: str = "") -> None:
    """Refuse to show the covariances of a model that has none."""
    if not names:
        where = f" in the {POPULATION_TITLES[population]}" if population else ""
        raise MmanovaError(
            f"This model has no residual, and no other covariance{where}: its errors are the "
            "known ones alone. See `fit.coefficients()`."
        )


def _moved(design: Design, draws: Draws, population: str, at: At) -> DenseCovariances:
    """The covariances with each factor's intercepts taken at another value of the covariates."""
    own = population_draws(draws, population)
    values, logs, ranks = own.matrices().copy(), own.log_determinants.copy(), list(own.ranks)
    for term in design.terms:
        mixture = mixture_at(design, term, at)
        if term.name in own.names and mixture[1:]:
            place, served = own.names.index(term.name), design.served(term.name)
            values[:, :, place] = between(design, draws, population, term, term, at)
            if population == "super":
                added = [own.names.index(t.name) for t, x in mixture if x and not t.flat]
                ranks[place] = min(sum(own.ranks[i] for i in added), int(served.sum()))
            logs[:, :, place] = log_determinant_over(served, values[:, :, place], ranks[place])
    return DenseCovariances(own.names, tuple(ranks), logs, values)


def cross_covariance(
    design: Design,
    draws: Draws,
    population: str,
    first: Term,
    second: Term,
    diagonal: bool = False,
) -> Floats:
    """Of the levels of two terms on the same factors, (chain, draw, response, [response_bis]).

    Fixed terms have only their levels, which stand for both populations.
    """
    d, realised = len(design.responses), population == "finite" or (first.flat and second.flat)
    own = draws.finite if realised else draws.superpopulation
    if first is second and first.name in own.names:
        return (own.variances() if diagonal else own.matrices())[:, :, own.names.index(first.name)]
    if realised:
        left, right = (_contrasts(design, draws, term) for term in (first, second))
        left, right = left[first.observed], right[partners(first, second, first.observed)]
        pattern = "l...i,l...i->...i" if diagonal else "l...i,l...j->...ij"
        return np.einsum(pattern, left, right) / np.sqrt(
            design.finite_df(first) * design.finite_df(second)
        )
    if first.block is None or first.block != second.block:
        return np.zeros((*draws.shape, *(d,) * (2 - diagonal)))
    i, j = (d * design.block(first.block).terms.index(term) for term in (first, second))
    cross = draws.joint[first.block][..., i : i + d, j : j + d]
    return np.einsum("...ii->...i", cross) if diagonal else cross


def _contrasts(design: Design, draws: Draws, term: Term) -> Floats:
    levels = draws.levels[term_with_levels(design, draws, term.name).name]
    return design.finite_contrasts(term).project(np.moveaxis(levels, 2, 0))


def between(
    design: Design, draws: Draws, population: str, first: Term, second: Term, at: At = None
) -> Floats:
    """`cross_covariance` with intercepts taken at a point: that of α + Σ xβ with itself or a β."""
    parts = [
        x * y * cross_covariance(design, draws, population, left, right)
        for left, x in mixture_at(design, first, at)
        for right, y in mixture_at(design, second, at)
    ]
    return np.sum(parts, axis=0)


def read_pair(design: Design, draws: Draws, population: str, pair: object) -> tuple[Term, Term]:
    """The two terms that `between=` names."""
    names = population_draws(draws, population).names
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise MmanovaError('`between` takes two batches of one factor, as in ("g", "g:x").')
    known = [term.name for term in design.terms if term.factors]
    first, second = (design.term(find_name(name, known, "between")) for name in pair)
    if set(first.factors) != set(second.factors):
        raise MmanovaError(
            f"`{first.name}` and `{second.name}` have different levels, so there is no covariance "
            "between them. Name a factor's intercepts and slopes."
        )
    for term in (first, second):
        if term.name not in names:
            raise MmanovaError(f'`{term.name}` is fixed, so it needs `population="finite"`.')
    return first, second

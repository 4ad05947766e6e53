"""What each term adds to the variance of each response."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from mmanova_ppl.design.cells import locate
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.draws import CovarianceDraws, Draws
from mmanova_ppl.results.criteria import population_draws
from mmanova_ppl.results.labels import distinct, term_with_levels
from mmanova_ppl.results.predict.new_rows import as_table
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, unknown


def mean_square(design: Design, term: Term) -> float:
    """The mean square of a term's centred scalar covariate, or one for a plain factor."""
    if term.covariate is None:
        return 1.0
    return term.replication * term.n_observed / len(design.rows)


def slope_scales(design: Design) -> dict[str, float]:
    """What puts each scalar slope's covariance in the units of the responses."""
    return {
        term.name: mean_square(design, term)
        for term in design.terms
        if term.factors and term.covariate and term.covariate not in design.rows.matrices
    }


def _source(draws: Draws, name: str, population: str) -> tuple[CovarianceDraws, int]:
    """Where a term's covariance is. A fixed term has only the finite one."""
    covariances = population_draws(draws, population)
    if name not in covariances.names:
        covariances = draws.finite
    return covariances, covariances.names.index(name)


def _variances(draws: Draws, population: str) -> dict[str, Floats]:
    """The diagonal of each term's covariance, (chain, draw, response)."""
    result: dict[str, Floats] = {}
    for covariances in (population_draws(draws, population), draws.finite):
        if any(name not in result for name in covariances.names):
            diagonals = np.moveaxis(covariances.variances(), 2, 0)
            result = dict(zip(covariances.names, diagonals, strict=True)) | result
    return result


def _matrix_contribution(design: Design, draws: Draws, term: Term, population: str) -> Floats:
    """The mean over rows of diag(X S Xᵀ), for a matrix covariate X."""
    matrices = design.rows.matrices[str(term.covariate)]
    moments = np.einsum("nja,njb->jab", matrices, matrices) / len(matrices)
    if not term.factors:
        slope = draws.levels[term.name][:, :, 0]
        return np.einsum("jab,...a,...b->...j", moments, slope, slope)
    covariances, position = _source(draws, term.name, population)
    return np.einsum("jab,...ab->...j", moments, covariances.matrices()[:, :, position])


def contributions(design: Design, draws: Draws, population: str) -> dict[str, Floats]:
    """Each term's variance over the rows of the table, (chain, draw, response)."""
    variances = _variances(draws, population)
    result = {}
    for term in (term for term in design.terms if term.df):
        if term.covariate in design.rows.matrices:
            result[term.name] = _matrix_contribution(design, draws, term, population)
        elif term.factors:
            result[term.name] = variances[term.name] * mean_square(design, term)
        elif term.covariate is not None:
            slope = draws.levels[term.name][:, :, 0]
            result[term.name] = slope**2 * mean_square(design, term)
    return result | {RESIDUAL: variances[RESIDUAL]}


def contributed_traces(design: Design, draws: Draws, population: str) -> dict[str, Floats]:
    """Each batch's trace, with a slope's in the units of the responses, (chain, draw)."""
    covariances = population_draws(draws, population)
    result = dict(zip(covariances.names, np.moveaxis(covariances.traces(), 2, 0), strict=True))
    for term in design.terms:
        if term.name in result and term.covariate in design.rows.matrices:
            result[term.name] = _matrix_contribution(design, draws, term, population).sum(axis=-1)
        elif term.name in result and term.factors:
            result[term.name] = result[term.name] * mean_square(design, term)
    return result


def read_points(design: Design, at: Mapping[str, Any]) -> dict[str, Floats]:
    """The columns of `at` as arrays of one length."""
    known = sorted({v.column for each in design.covariates.values() for v in each.variables})
    if not known:
        raise MmanovaError("`at` needs a covariate, and this formula has none. Leave it out.")
    if not isinstance(at, Mapping) or not at:
        raise MmanovaError(f"`at` maps covariates to values, as in {{{known[0]!r}: [0, 1]}}.")
    for column in at:
        if column not in known:
            raise unknown("covariate", column, known)
    # The table's reader turns dates into the numbers that the fit used.
    table = as_table(design, at)
    points = {column: table.numbers(column) for column in at}
    if not np.isfinite(list(points.values())).all():
        raise MmanovaError("A value of `at` is missing or not finite. Remove it.")
    return points


def _weights(design: Design, term: Term, points: Mapping[str, Floats]) -> Floats:
    """A term's centred covariate at each point. One that `at` leaves out is at its centre."""
    count = len(next(iter(points.values())))
    if term.covariate is None:
        return np.ones(count)
    covariate = design.covariates[term.covariate]
    if covariate.is_matrix:
        raise MmanovaError(f"`at` cannot set the matrix covariate of `{term.name}`. Leave it out.")
    absent = [each.column for each in covariate.variables if each.column not in points]
    if len(absent) == len(covariate.variables):
        return np.zeros(count)
    if absent:
        raise MmanovaError(f"`{term.name}` also depends on `{absent[0]}`. Add that to `at`.")
    with np.errstate(all="ignore"):
        weights = covariate.evaluate(points)
    if not np.isfinite(weights).all():
        raise MmanovaError(f"`{covariate.name}` is not finite at a value of `at`. Remove it.")
    return weights


def _cross_variance(design: Design, draws: Draws, first: Term, second: Term) -> Floats:
    """The finite-population covariance of two terms on the same factors."""
    projected = []
    for term in (first, second):
        levels = draws.levels[term_with_levels(design, draws, term.name).name]
        projected.append(design.contrasts(term).project(np.moveaxis(levels, 2, 0)))
    codes = [first.levels[first.observed, first.factors.index(name)] for name in second.factors]
    partners = locate(second.levels, codes, first.n_observed)
    products = np.einsum("l...,l...->...", projected[0][first.observed], projected[1][partners])
    return products / np.sqrt(first.df * second.df)


def contributions_at(
    design: Design,
    draws: Draws,
    population: str,
    points: Mapping[str, Floats],
    responses: list[int],
) -> dict[str, Floats]:
    """The variance of each set of factors at each point, (chain, draw, point, response).

    A factor's levels and slopes make one curve each, and the curves' spread is what counts.
    Scenarios that fan out from one start have no spread there, though both terms are large.
    """
    groups: dict[frozenset[str], list[Term]] = {}
    for term in design.terms:
        if term.factors and term.df:
            groups.setdefault(frozenset(term.factors), []).append(term)
    variances = {name: each[..., responses] for name, each in _variances(draws, population).items()}
    names, spreads = [], []
    for terms in groups.values():
        weights = {term.name: _weights(design, term, points)[:, None] for term in terms}
        spread = sum(variances[name][:, :, None] * x**2 for name, x in weights.items())
        realised = [term for term in terms if population == "finite" or term.flat]
        for first, second in combinations(realised, 2):
            cross = _cross_variance(design, draws, first, second)[:, :, None, responses]
            spread = spread + 2 * cross * weights[first.name] * weights[second.name]
        plain = [term.name for term in terms if term.covariate is None]
        names.append(plain[0] if plain else ":".join(terms[0].factors))
        spreads.append(np.maximum(spread, 0))
    ones = np.ones((len(next(iter(points.values()))), 1))
    result = dict(zip(distinct(names, [RESIDUAL]), spreads, strict=True))
    return result | {RESIDUAL: variances[RESIDUAL][:, :, None] * ones}


def as_shares(parts: Mapping[str, Floats]) -> Floats:
    """Stack contributions as (chain, draw, ..., term, response), summing to one over terms."""
    stacked = np.stack(list(parts.values()), axis=-2)
    stacked /= stacked.sum(axis=-2, keepdims=True)
    return stacked

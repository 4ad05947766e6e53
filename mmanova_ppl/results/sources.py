"""What each source adds to the variance of each response."""

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.design.rows.cells import number_combinations, squared_shares
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.covariances import cross_covariance, mean_square, reported, row_share
from mmanova_ppl.results.criteria import population_draws
from mmanova_ppl.results.points import covariate_at, grouping_of, on_same_factors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.names import distinct

KNOWN_ERROR = "known error"


def contribution_scales(design: Design) -> dict[str, float]:
    """What turns the covariance of a scalar slope, or of a weighted residual, into a row's."""
    scales = {
        name: mean_square(design, terms[0]) if len(terms) == 1 else 1.0
        for name, terms in design.sources.items()
        if terms[0].factors and terms[0].covariate not in (None, *design.rows.matrices)
    }
    weights = design.residual.typical_weights
    return scales | {name: 1 / weight for name, weight in weights.items() if weight != 1}


def _variances(draws: Draws, population: str) -> dict[str, Floats]:
    """The diagonal of each term's covariance. A fixed term has only the finite one."""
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
    own = draws.finite if term.flat else population_draws(draws, population)
    return np.einsum("jab,...ab->...j", moments, own.matrices()[:, :, own.names.index(term.name)])


def known_variances(design: Design) -> dict[str, Floats]:
    """The known variances of a typical row, by the name of their source. Empty if there is none."""
    names = distinct([KNOWN_ERROR], design.sources) * (not design.errors.is_proportional)
    return dict.fromkeys(names, design.residual.typical_known.diagonal())


def error_variances(
    design: Design, draws: Draws, variances: Mapping[str, Floats]
) -> dict[str, Floats]:
    """The known errors' variance, and the residual's, in a typical row."""
    shape = (*draws.shape, len(design.responses))
    found = {name: np.broadcast_to(each, shape) for name, each in known_variances(design).items()}
    if design.has_residual:
        groups = zip(design.residual.groups, design.residual.group_shares, strict=True)
        weights = design.residual.typical_weights
        found[RESIDUAL] = np.sum([share / weights[n] * variances[n] for n, share in groups], axis=0)
    return found


def _varying(design: Design) -> list[Term]:
    return [term for term in design.terms if term.df and (term.factors or term.covariate)]


def source_names(design: Design) -> list[str]:
    """The keys of `contributions`."""
    errors = [*known_variances(design), *[RESIDUAL] * design.has_residual]
    return [*dict.fromkeys(term.source for term in _varying(design)), *errors]


def term_contribution(
    design: Design, draws: Draws, term: Term, population: str, variances: Mapping[str, Floats]
) -> Floats:
    if term.covariate in design.rows.matrices:
        return _matrix_contribution(design, draws, term, population)
    if term.factors:
        return variances[term.name] * row_share(design, term)
    return draws.levels[term.name][:, :, 0] ** 2 * design.row_weights(term).var()


def _covariance(design: Design, draws: Draws, population: str, *pair: Term) -> Floats:
    """Of two terms in a block. Without the levels, they take the superpopulation's correlation."""
    first, second = pair
    if population == "super" or first is second or first.name in draws.levels:
        return cross_covariance(design, draws, population, first, second, diagonal=True)
    own, wider = _variances(draws, population), _variances(draws, "super")
    ratio = own[first.name] * own[second.name] / (wider[first.name] * wider[second.name])
    return _covariance(design, draws, "super", *pair) * np.sqrt(np.nan_to_num(ratio))


def sequential_contributions(design: Design, draws: Draws, population: str) -> dict[str, Floats]:
    """For the blocks with a factor before the bar, whose columns overlap the intercept's.

    With L Lᵀ the columns' mean cross-product, they are the diagonal of Lᵀ Σ L, which sums to the
    block's variance over the rows. The intercept's is that of a level's mean over the table.
    """
    found: dict[str, Floats] = {}
    for block in design.blocks:
        if block.terms[1:] and any(map(design.coded_factors, block.terms)):
            columns = np.array([design.row_weights(term) for term in block.terms])
            root = np.linalg.cholesky(columns @ columns.T / len(design.rows))
            parts = np.zeros((len(root), *draws.shape, len(design.responses)))
            for (i, first), (j, second) in product(enumerate(block.terms), repeat=2):
                covariance = _covariance(design, draws, population, first, second)
                parts += np.multiply.outer(root[i] * root[j], covariance)
            found |= {t.name: np.maximum(x, 0) for t, x in zip(block.terms, parts, strict=True)}
    return found


def contributions(design: Design, draws: Draws, population: str) -> dict[str, Floats]:
    """Each source's variance over the rows of the table, (chain, draw, response)."""
    variances = _variances(draws, population)
    result: dict[str, Floats] = {}
    sequential = sequential_contributions(design, draws, population)
    for term in _varying(design):
        part = sequential.get(term.name)
        if part is None:
            part = term_contribution(design, draws, term, population, variances)
        result[term.source] = result[term.source] + part if term.source in result else part
    return result | error_variances(design, draws, variances)


def contributed_traces(design: Design, draws: Draws, population: str) -> dict[str, Floats]:
    """Each batch's trace, with a slope's in the units of the responses, (chain, draw)."""
    covariances, scales = reported(design, draws, population), contribution_scales(design)
    traces = zip(covariances.names, np.moveaxis(covariances.traces(), 2, 0), strict=True)
    result = {name: values * scales.get(name, 1.0) for name, values in traces}
    for term in design.terms:
        if term.name in result and term.covariate in design.rows.matrices:
            result[term.name] = _matrix_contribution(design, draws, term, population).sum(axis=-1)
    return result


def curve_groups(design: Design) -> dict[str, list[Term]]:
    """The terms on each set of factors, named by the one without a covariate."""
    groups = {
        grouping_of(term): on_same_factors(design, term)
        for term in design.terms
        if term.factors and term.df
    }
    names = [
        next((term.name for term in terms if not term.covariate), ":".join(terms[0].factors))
        for terms in groups.values()
    ]
    return dict(zip(distinct(names, [RESIDUAL, KNOWN_ERROR]), groups.values(), strict=True))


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
    The spread is averaged over the labels of any factor before the bar.
    """
    variances, result = _variances(draws, population), {}
    ones = np.ones((len(next(iter(points.values()))), 1))
    for name, terms in curve_groups(design).items():
        coded = list(dict.fromkeys(f for term in terms for f in design.coded_factors(term)))
        cells = design.cells
        labels = number_combinations([cells.codes[f] for f in coded], len(cells.counts))[1]
        codes = {factor: own[:, None] for factor, own in zip(coded, labels.T, strict=True)}
        # (combination of labels, point, 1)
        x = {t.name: (covariate_at(design, t, points, codes) * ones.T)[..., None] for t in terms}
        spread = sum(variances[n][:, :, None, responses] * (x[n] ** 2).mean(axis=0) for n in x)
        for first, second in combinations(terms, 2):
            cross = cross_covariance(design, draws, population, first, second, diagonal=True)
            products = (x[first.name] * x[second.name]).mean(axis=0)
            spread = spread + 2 * cross[:, :, None, responses] * products
        result[name] = (
            np.maximum(spread, 0) * squared_shares(design.row_memberships(terms[0])).mean()
        )
    errors = error_variances(design, draws, variances)
    return result | {name: each[:, :, None, responses] * ones for name, each in errors.items()}


def as_shares(parts: Mapping[str, Floats]) -> Floats:
    """Stack contributions as (chain, draw, ..., term, response), summing to one over terms."""
    stacked = np.stack(list(parts.values()), axis=-2)
    stacked /= stacked.sum(axis=-2, keepdims=True)
    return stacked

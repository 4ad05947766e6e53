"""R² of a mixed model (Nakagawa and Schielzeth, 2013; with slopes, Johnson, 2014)."""

from itertools import combinations

import numpy as np
import xarray as xr

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import INTERCEPT
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.covariances import cross_covariance, row_share
from mmanova_ppl.results.labels import label, level_columns, with_notes
from mmanova_ppl.results.marks import mark_sentences
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.reliability import freeing_map
from mmanova_ppl.results.sources import error_variances
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError


def _fixed_variance(design: Design, draws: Draws) -> Floats:
    """The variance over the rows of the fixed terms' sum, from their cross-products."""
    terms = [t for t in design.terms if (t.flat or not t.factors) and t.name != INTERCEPT]
    shape, n_rows = (*draws.shape, len(design.responses)), len(design.rows)
    levels = {term: level_columns(design, draws, term) for term in terms}
    total, squares = np.zeros((2, int(np.prod(shape))))
    for left, values in levels.items():
        total += design.indicators(left).sum(axis=0) @ values
        for right, others in levels.items():
            squares += (values * (design.cells.gram(left, right) @ others)).sum(axis=0)
    return np.maximum(squares - total**2 / n_rows, 0).reshape(shape) / (n_rows - 1)


def _random_variance(design: Design, draws: Draws) -> Floats:
    """The mean over the rows of zᵀ Σ z, with interactions taken as free."""
    sampled = {term.name: term for term in design.batches if term.factors}
    squares = [row_share(design, sampled[n]) if n in sampled else 0 for n in design.super_names]
    variance = (np.array(squares) @ freeing_map(design)) @ draws.superpopulation.variances()
    for first, second in (pair for each in design.blocks for pair in combinations(each.terms, 2)):
        product = row_share(design, first, second)
        variance += 2 * product * cross_covariance(design, draws, "super", first, second, True)
    return variance


def r_squared(fit: Posterior) -> xr.Dataset:
    design, draws = fit.design, fit.draws
    if design.rows.matrices:
        raise MmanovaError('With a matrix covariate, use `fit.shares("super")`.')
    fixed, random = _fixed_variance(design, draws), _random_variance(design, draws)
    own = draws.superpopulation
    variances = dict(zip(own.names, np.moveaxis(own.variances(), 2, 0), strict=True))
    total = fixed + random + sum(error_variances(design, draws, variances).values())
    shares = {"marginal": fixed / total, "conditional": (fixed + random) / total}
    arrays = {name: label(each, name, response=design.responses) for name, each in shares.items()}
    return with_notes(xr.Dataset(arrays), mark_sentences(fit, ["super"]))

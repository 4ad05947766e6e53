"""Every finite-population covariance, the realised errors' too, from draws of the levels."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws.covariances import DenseCovariances, log_determinant_over
from mmanova_ppl.draws.finite import NUMBERS_AT_A_TIME, finite_covariance
from mmanova_ppl.priors import Priors
from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.support.arrays import Booleans, Floats


def finite_covariances(
    design: Design,
    priors: Priors,
    levels: Mapping[str, Floats],
    covariances: Mapping[str, Floats],
    rng: np.random.Generator,
) -> DenseCovariances:
    """S_b, and the realised errors' scatter over their number, from (chain, draw, ...) draws."""
    residual, d, found, ranks = design.residual, len(design.responses), {}, {}
    pooled = {name: values.reshape(-1, *values.shape[2:]) for name, values in levels.items()}
    for place, group in enumerate(residual.groups):
        rows, noises = design.errors.group_of_row == place, covariances[group]
        scatters = _error_scatter(design, rows, pooled, noises.reshape(-1, d, d), rng)
        found[group], ranks[group] = scatters.reshape(noises.shape) / rows.sum(), min(rows.sum(), d)
    shares = zip(residual.groups, residual.group_shares, strict=True)
    if design.has_residual:
        found[RESIDUAL] = sum(share * found[group] for group, share in shares)
        ranks[RESIDUAL] = min(len(design.rows), d)
    names = design.finite_names
    for term in (each for each in design.terms if each.name in names):
        free = d if term.flat else priors[design.block(term.name).name].rank(d)
        found[term.name] = finite_covariance(design, term, levels[term.name])
        ranks[term.name] = min(design.finite_df(term), design.served(term.name).sum(), free)
    values = np.empty((*levels[design.terms[0].name].shape[:2], len(names), d, d))
    for place, name in enumerate(names):
        values[:, :, place] = found[name]
    values = (values + values.mT) / 2
    logs = np.empty(values.shape[:3])
    for at, name in enumerate(names):
        logs[..., at] = log_determinant_over(design.served(name), values[:, :, at], ranks[name])
    return DenseCovariances(names, tuple(int(ranks[name]) for name in names), logs, values)


def _chunks(draws: int, numbers_each: int) -> Iterator[slice]:
    step = max(NUMBERS_AT_A_TIME // numbers_each, 1)
    return (slice(start, start + step) for start in range(0, draws, step))


def _error_scatter(
    design: Design,
    rows: Booleans,
    levels: Mapping[str, Floats],
    noises: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Σ w e eᵀ over some of the rows. Most need only their cross-products."""
    d, is_proportional = len(design.responses), design.errors.is_proportional
    roots = np.sqrt(design.errors.weights)
    y = design.rows.response_matrix() * roots[:, None]
    scalar = [term for term in design.terms if term.covariate not in design.rows.matrices]
    matrix = sparse.hstack([design.indicators(term, roots) for term in scalar], format="csr")

    def effects(chunk: slice) -> Floats:
        return np.concatenate([levels[term.name][chunk] for term in scalar], axis=1)

    def times(left: sparse.csr_array, values: Floats) -> Floats:
        product = left @ values.swapaxes(0, 1).reshape(values.shape[1], -1)
        return product.reshape(-1, len(values), d).swapaxes(0, 1)

    seen = ~np.isnan(y)
    plain = rows & seen.all(axis=1) & (is_proportional and not design.rows.matrices)
    origin, columns = effects(slice(1))[0], matrix[plain]
    errors = y[plain] - columns @ origin
    gram, scores = columns.T @ columns, columns.T @ errors
    scatters = np.tile(errors.T @ errors, (len(noises), 1, 1))
    for chunk in _chunks(len(noises), origin.size):
        change = effects(chunk) - origin
        scatters[chunk] += change.mT @ (times(gram, change) - 2 * scores)

    for pattern in np.unique(seen[rows & ~plain], axis=0):
        own = rows & ~plain & (seen == pattern).all(axis=1)
        columns, known = matrix[own], None
        if not is_proportional:
            known = design.errors.known[own] * roots[own, None, None] ** 2
        width = d if known is None else d * d
        for chunk in _chunks(len(noises), max(origin.size, own.sum() * width)):
            errors = y[own] - times(columns, effects(chunk))
            for term in (each for each in design.terms if each not in scalar):
                by_row = levels[term.name][chunk][:, design.row_levels(term)[own], :, None]
                matrices = design.rows.matrices[str(term.covariate)][own] * roots[own, None, None]
                errors -= (matrices @ by_row)[..., 0]
            realised = _realised(errors[..., pattern], pattern, noises[chunk], known, rng)
            scatters[chunk] += realised.mT @ realised
    return scatters


def _realised(
    errors: Floats, seen: Booleans, noises: Floats, known: Floats | None, rng: np.random.Generator
) -> Floats:
    """Draw the errors given what is seen of them plus known errors: fresh ones, then kriging."""
    shape = (*errors.shape[:2], len(seen))
    fresh = rng.standard_normal(shape) @ semidefinite_root(noises).mT
    gaps, across = errors - fresh[..., seen], noises[:, seen]
    if known is None:
        return fresh + gaps @ np.linalg.solve(across[..., seen], across)
    known = known[:, seen][..., seen]
    gaps = gaps[..., None] - semidefinite_root(known) @ rng.standard_normal((*gaps.shape, 1))
    return fresh + np.linalg.solve(across[:, None, :, seen] + known, gaps)[..., 0] @ across

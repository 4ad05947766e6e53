"""The twin's log density: explicit levels, their priors, and the likelihood of the rows.

It uses no stratum and no degrees of freedom, so it owes nothing to the closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.mcmc.algebra import Algebra, Tensor, combine, inverse_cholesky
from mmanova_ppl.mcmc.coordinates import Coordinates
from mmanova_ppl.mcmc.estimators import Coupling
from mmanova_ppl.mcmc.factors import covariance_factors, rank_of
from mmanova_ppl.mcmc.stages import Stage, pairwise
from mmanova_ppl.priors import (
    InverseWishart,
    KnownCorrelation,
    Normal,
    Priors,
    PseudoInverseWishart,
)
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Density:
    """Whitened quantities as functions of the free coordinates.

    Attributes:
        parts: They add up to the log density, Jacobians included, less a constant.
        covariances: For `Design.super_names`, as are `log_determinants`.
        levels: For `Coordinates.stages`, each in its block's frame.
    """

    parts: dict[str, Tensor]
    covariances: Tensor
    log_determinants: Tensor
    levels: list[Tensor]


def write_density(
    algebra: Algebra, design: Design, priors: Priors, coordinates: Coordinates
) -> Density:
    names, whitener = design.super_names, coordinates.regression.whitener
    guesses = [coordinates.guesses[name] for name in names]
    factors = covariance_factors(algebra, [priors[name] for name in names], guesses, whitener)
    covariances = factors.values @ factors.values.mT
    levels, level_prior = _levels(algebra, names, priors, coordinates, factors.values, covariances)
    covariance_prior = _paper_priors(algebra, design, priors, whitener, covariances)
    parts = {
        "covariance_prior": factors.log_density + covariance_prior,
        "level_prior": level_prior,
        "likelihood": _likelihood(algebra, coordinates, levels, covariances[-1]),
    }
    return Density(parts, covariances, factors.log_determinants, levels)


def _paper_priors(
    algebra: Algebra, design: Design, priors: Priors, whitener: Floats, covariances: Tensor
) -> Tensor:
    """The priors that are stated on U_b = Σ_b + (finer batches and residual) / r_b."""
    names, size = design.super_names, len(whitener)
    inverse = np.linalg.inv(whitener)
    own = np.eye(len(names))
    noise = np.zeros_like(own)
    for row, term in zip(noise, design.batches, strict=False):
        row[-1] = 1 / term.replication
        for finer in term.finer:
            row[names.index(finer)] = design.term(finer).replication / term.replication

    total: Tensor = 0.0
    powers, scales = np.zeros(len(names)), np.zeros((len(names), size, size))
    for index, prior in enumerate(priors[name] for name in names):
        if isinstance(prior, InverseWishart):
            powers[index] = (prior.df + size + 1) / 2
            scales[index] = inverse @ prior.scale @ inverse.T
        elif isinstance(prior, KnownCorrelation):
            powers[index] = 1 / size
        elif isinstance(prior, PseudoInverseWishart):
            # |Ω + V| = |U| |V| / |N|, so the rest of this prior is a power of |N| / |V|.
            rank = rank_of(prior, size)
            powers[index] = (rank + 1) / 2
            matrix = combine(noise[index : index + 1], covariances, size)
            root, log_noise = inverse_cholesky(algebra, matrix, size)
            seen = root @ np.linalg.qr(inverse @ prior.basis).Q
            _, log_precision = inverse_cholesky(algebra, seen.mT @ seen, rank)
            total = total + (rank + 0.5) * (log_noise + log_precision).sum()

    chosen = powers > 0
    if chosen.any():
        sums = combine((own + noise)[chosen], covariances, size)
        roots, log_determinants = inverse_cholesky(algebra, sums, size)
        total = total - (powers[chosen] * log_determinants).sum()
        if scales.any():
            total = total - 0.5 * ((roots @ scales[chosen]) * roots).sum()
    return total


def _levels(
    algebra: Algebra,
    names: tuple[str, ...],
    priors: Priors,
    coordinates: Coordinates,
    factors: Tensor,
    covariances: Tensor,
) -> tuple[list[Tensor], Tensor]:
    """Each term's levels, and their log prior with its Jacobian.

    A coefficient is F η, with η standard normal (flat, for a flat term). Then η is its mean given
    the stage's estimate, plus a root of its conditional covariance times the free coordinates.
    That is centred for a strong batch, non-centred for a null one, and never inverts Σ_b.
    """
    stages, whitener = coordinates.stages, coordinates.regression.whitener
    size = len(whitener)
    own, means = [], np.zeros((len(stages), size))
    # A flat term is in no estimate's noise, so its zero weights may go anywhere.
    to_batches = np.zeros((len(stages) + 1, len(names)))
    to_batches[-1, names.index(RESIDUAL)] = 1
    for index, stage in enumerate(stages):
        block, prior = stage.block, priors.get(stage.block.term.name)
        if isinstance(prior, Normal):
            own.append(np.linalg.solve(block.frame, np.linalg.cholesky(prior.covariance)))
            means[index] = np.linalg.solve(block.frame, prior.mean)
        elif block.term.flat:
            own.append(np.eye(size))
        else:
            if isinstance(prior, InverseWishart) and prior.mean is not None:
                means[index] = np.linalg.solve(block.frame, prior.mean)
            to_batches[index, names.index(block.term.name)] = 1
            factor = factors[names.index(block.term.name)]
            scalar = block.mixers is None
            own.append(factor if scalar else np.linalg.solve(block.frame, whitener) @ factor)

    group_counts = [stage.weights.shape[1] for stage in stages]
    owner = np.repeat(np.arange(len(stages)), group_counts)
    proper = np.array([stage.block.term.name in priors for stage in stages])
    weights = np.concatenate([stage.weights for stage in stages], axis=1) @ to_batches
    axes = coordinates.regression.response_axes
    noise_roots = _noise_roots(algebra, weights, covariances, axes)
    signals = noise_roots @ algebra.concatenate([factor[None] for factor in own])[owner]
    precisions = signals.mT @ signals + proper[owner, None, None] * np.eye(size)
    roots, log_precisions = inverse_cholesky(algebra, precisions, size)
    gains = noise_roots.mT @ (signals @ roots.mT)

    members = np.concatenate([np.bincount(stage.group) for stage in stages])
    log_density = (-0.5 * members * log_precisions).sum()
    levels: list[Tensor] = []
    for index, stage in enumerate(stages):
        name = stage.block.term.name
        estimates = stage.estimates - means[index]
        if stage.couplings:
            origin = np.concatenate([earlier.levels for earlier in stages[:index]])
            departures = algebra.concatenate(levels) - origin
            estimates = _shift(algebra, stage, departures, axes) + estimates
        group = stage.group + sum(group_counts[:index])
        rank = rank_of(priors[name], size) if proper[index] else size
        free = algebra.free(f"{name}_z", (len(group), rank))
        centred = algebra.rows_dot(estimates, gains[:, :, :rank][group]) + free
        standard = algebra.rows_dot(centred, roots[:, :rank][group])
        if proper[index]:
            log_density = log_density - 0.5 * (standard * standard).sum()
        levels.append(algebra.sparse_dot(stage.basis, standard @ own[index].mT + means[index]))
    return levels, log_density


def _noise_roots(algebra: Algebra, weights: Floats, covariances: Tensor, axes: Floats) -> Tensor:
    """For each group, a matrix that whitens the noise in its estimates."""
    size = len(axes)
    if len(weights) == 1:
        return inverse_cholesky(algebra, combine(weights[0], covariances, size), size)[0]
    by_entry = np.moveaxis(pairwise(weights), -1, 1)
    noises = ((axes @ covariances @ axes.T) * by_entry).sum(axis=1)
    return inverse_cholesky(algebra, noises, size)[0] @ axes


def _shift(algebra: Algebra, stage: Stage, departures: Tensor, axes: Floats) -> Tensor:
    """What the earlier levels' departures add to a stage's estimates."""

    def apply(coupling: Coupling, values: Tensor) -> Tensor:
        for step in coupling:
            values = algebra.sparse_dot(step, values)
        return values

    if len(stage.couplings) == 1:
        return apply(stage.couplings[0], departures)
    responses = departures @ axes.T
    shifts = [apply(each, responses[:, j : j + 1]) for j, each in enumerate(stage.couplings)]
    return algebra.concatenate(shifts, axis=1) @ np.tril(np.linalg.inv(axes)).T


def _likelihood(
    algebra: Algebra, coordinates: Coordinates, levels: list[Tensor], residual: Tensor
) -> Tensor:
    """The normal density of each row's observed responses, from cross-products."""
    regression, origin = coordinates.regression, coordinates.effects
    size, views = len(regression.whitener), regression.views
    padding = ~regression.observed[:, None, :] * np.eye(size)
    roots, log_determinants = inverse_cholesky(algebra, views @ residual @ views.mT + padding, size)
    seen = roots @ views
    precisions = seen.mT @ seen

    errors = regression.errors(origin)
    pairs = zip(regression.blocks, levels, strict=True)
    change = algebra.concatenate([block.effects(values) for block, values in pairs]) - origin
    # A quadratic form needs only one triangle of a symmetric matrix.
    gram = regression.gram.tocoo()
    copies = 1 + np.sign(regression.column_effect[gram.row] - gram.col)
    triangle = sparse.csr_array((gram.data * copies, gram.coords), gram.shape)
    triangle.eliminate_zeros()
    slopes = algebra.sparse_dot(triangle, change) - 2 * (regression.columns.T @ errors)
    weighted = algebra.rows_dot(
        change[regression.column_effect], precisions[regression.column_pattern]
    )
    squares = (weighted * slopes).sum() + (precisions * regression.scatters(errors)).sum()
    return -0.5 * (squares + (np.bincount(regression.row_pattern) * log_determinants).sum())

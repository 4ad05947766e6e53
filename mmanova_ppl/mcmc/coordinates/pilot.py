"""Pilot estimates of the covariances, by the method of moments: Σ̂ = the mean of ĉ ĉᵀ, less N."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.mcmc.coordinates.stages import Stage
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.priors.noise import noise_parts
from mmanova_ppl.support.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotEstimate:
    """A rough Σ, and how well the rows know it. Both matrices are whitened.

    Attributes:
        noise: N, in a typical one of the estimates that it was made from.
        df: The effective number of those estimates, with the prior's.
        to_units: Turns a whitened vector into the user's units.
    """

    covariance: Floats
    noise: Floats
    df: float
    to_units: Floats


def like_the_errors(design: Design, name: str) -> PilotEstimate:
    """With no pilot fit: a covariance as large as the errors, in the units of its levels."""
    root = np.linalg.cholesky(design.residual.estimate)
    if name not in design.residual.groups:
        sizes = [np.mean(design.row_weights(term) ** 2) for term in design.block(name).terms]
        root = np.kron(np.diag(np.power(sizes, -0.5)), root)
    unit = np.eye(len(root))
    return PilotEstimate(covariance=unit, noise=unit, df=1.0, to_units=root)


def batch_estimates(
    stages: tuple[Stage, ...], priors: Priors, variance_ratios: Floats
) -> dict[str, PilotEstimate]:
    """Each batch's, from the finest to the coarsest, since N is made of the finer ones."""
    d = len(stages[0].to_units)
    covariances = np.zeros((len(stages) + 1, d, d))
    covariances[-1] = np.eye(d)
    found: dict[str, PilotEstimate] = {}
    for index, stage in reversed(list(enumerate(stages))):
        name = stage.term.name
        if stage.term.flat:
            continue
        if name not in found:
            noises = np.tensordot(stage.noise_weights.min(axis=0), covariances, 1)
            found[name] = _moments(stage, noises, priors.get(name), variance_ratios[index])
        covariances[index] = found[name].covariance
    return found


def _moments(stage: Stage, noises: Floats, prior: Prior | None, variance: float) -> PilotEstimate:
    """Each ĉ ĉᵀ is weighted by its precision, which is the square of ĉ's reliability."""
    d = len(stage.to_units)
    weights = (1 + np.einsum("gii->g", noises)[stage.group] / d / variance) ** -2.0
    df = weights.sum() ** 2 / (weights**2).sum()
    weights /= weights.sum()
    noise = np.tensordot(np.bincount(stage.group, weights), noises, 1)
    estimates = stage.finite_estimates
    if prior is not None and prior.level_mean is not None:
        estimates = estimates - np.linalg.solve(stage.to_units, prior.level_mean)
    total, df = pooled_with_prior((estimates.T * weights) @ estimates, df, prior, stage.to_units)
    return _less_noise(total, noise, df, stage.to_units)


def block_estimate(stages: list[Stage], own: list[PilotEstimate]) -> PilotEstimate:
    """For a block of several terms: their own variances, with their estimates' correlations."""
    levels = np.hstack([stage.basis.matrix @ stage.finite_estimates for stage in stages])
    variances = np.concatenate([np.diag(each.covariance + each.noise) for each in own])
    levels = levels * np.sqrt(variances / ((levels**2).sum(axis=0) + 1e-300))
    return _less_noise(
        total=levels.T @ levels,
        noise=linalg.block_diag(*(each.noise for each in own)),
        df=min(each.df for each in own),
        to_units=linalg.block_diag(*(each.to_units for each in own)),
    )


def residual_estimates(design: Design, errors: Floats, root: Floats) -> dict[str, PilotEstimate]:
    """Each group's Σ_ε, from errors whitened by `root`. Its noise is the known errors."""
    residual, d, whitening = design.residual, len(root), np.linalg.inv(root)
    squares, found = (errors**2).sum(axis=1), {}
    for place, name in enumerate(residual.groups):
        own = squares[design.errors.group_of_row == place]
        df = max(residual.df * len(own) / len(squares), d)
        total = np.eye(d) * (own.sum() / (squares.mean() + 1e-300) + 1) / (len(own) + 1)
        noise = whitening @ noise_parts(design, name).known @ whitening.T + 1e-6 * total
        found[name] = _less_noise(total, noise, df, root)
    return found


def mean_known(design: Design) -> Floats:
    """What the known errors add to Σ_ε: the groups' typical ones, by their shares of the rows."""
    residual, known = design.residual, design.residual.typical_known_at_weight_one
    if not design.has_residual:
        return known[RESIDUAL]
    return np.tensordot(residual.group_shares, [known[name] for name in residual.groups], 1)


def _less_noise(total: Floats, noise: Floats, df: float, to_units: Floats) -> PilotEstimate:
    """Σ̂ = `total` - N, but at least √(d / df) N: even a null batch's posterior is not at zero."""
    multiples, directions = linalg.eigh(total, noise)
    directions = noise @ directions
    covariance = (directions * np.maximum(multiples - 1, np.sqrt(len(noise) / df))) @ directions.T
    return PilotEstimate(covariance=covariance, noise=noise, df=df, to_units=to_units)


def pooled_with_prior(
    total: Floats, df: float, prior: Prior | None, to_units: Floats
) -> tuple[Floats, float]:
    """(ν S + Ψ) / (ν + κ) and ν + κ, under an inverse-Wishart prior. Otherwise S and ν."""
    if prior is None or (wishart := prior.wishart()) is None:
        return total, df
    (scale, prior_df), whitening = wishart, np.linalg.inv(to_units)
    pooled = df + max(prior_df, 0)
    return (df * total + whitening @ scale @ whitening.T) / pooled, pooled

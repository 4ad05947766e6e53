"""Rough estimates that put the posterior near a standard normal in the sampler's coordinates.

The density carries the Jacobian of every change of variables, so a poor estimate here can only
make sampling slower.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.mcmc.bases import level_basis
from mmanova_ppl.mcmc.regression import Regression, regression_of
from mmanova_ppl.mcmc.ridge import effects_of
from mmanova_ppl.mcmc.stages import Stage, plan_stages
from mmanova_ppl.priors import InverseWishart, KnownCorrelation, Prior, Priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

MOST_RESPONSES = 64
DENSE_LIMIT = 64


@dataclass(frozen=True, eq=False)
class Guess:
    """A rough whitened covariance, the noise in its `count` level estimates, and that count."""

    spread: Floats
    noise: Floats
    count: float


@dataclass(frozen=True, eq=False)
class Coordinates:
    """`guesses` has every batch and the residual. `stages` lacks terms with no coefficient."""

    regression: Regression
    stages: tuple[Stage, ...]
    guesses: Mapping[str, Guess]

    @property
    def effects(self) -> Floats:
        """The point about which cross-products are taken, so that they lose no digits."""
        return effects_of(self.regression, [stage.levels for stage in self.stages])


def choose_coordinates(
    design: Design, priors: Priors, dense_limit: int = DENSE_LIMIT
) -> Coordinates:
    size = len(design.responses)
    if size > MOST_RESPONSES:
        raise MmanovaError(
            f"The PyMC engine takes at most {MOST_RESPONSES} responses, and there are {size:,}. "
            "Choose fewer, or use the closed form on a balanced table."
        )
    coordinates = _with_noise(design, priors, design.noise, dense_limit)
    if design.rows.matrices:
        # The design's own estimate knows a matrix covariate only by its scalar stand-in.
        regression = coordinates.regression
        errors = regression.errors(coordinates.effects)
        spread = errors.T @ errors / len(errors) + 1e-10 * np.eye(size)
        noise = regression.whitener @ spread @ regression.whitener.T
        coordinates = _with_noise(design, priors, noise, dense_limit)
    return coordinates


def _with_noise(design: Design, priors: Priors, noise: Floats, dense_limit: int) -> Coordinates:
    size, prior = len(noise), priors[RESIDUAL]
    count = max(design.residual_df, size)
    if isinstance(prior, KnownCorrelation):
        noise = prior.matrix * np.trace(np.linalg.solve(prior.matrix, noise)) / size
    elif isinstance(prior, InverseWishart):
        noise = (count * noise + prior.scale) / (count + max(prior.df, 0))

    basis_of = {term.name: level_basis(design, term) for term in design.terms}

    def turn(term: Term) -> tuple[bool, bool, int]:
        # A proper prior comes first, because later terms are integrated out as if they had none.
        return not term.flat, term.name not in priors, term.size

    terms = sorted((term for term in design.terms if basis_of[term.name].shape[1]), key=turn)
    bases = [basis_of[term.name] for term in terms]
    regression = regression_of(design, terms, np.linalg.cholesky(noise))
    variance = np.nanvar(regression.responses, axis=0) @ np.diag(np.linalg.inv(noise)) / size + 1
    ratios = np.array([np.inf if term.flat else variance for term in terms])
    for index, block in enumerate(regression.blocks):
        if block.mixers is None:
            ratios[index] *= len(design.rows) / (block.matrix.data**2).sum()

    for _ in range(3):
        stages = plan_stages(regression, bases, ratios, dense_limit)
        guesses = _guess_covariances(stages, priors, ratios)
        previous, ratios = ratios, ratios.copy()
        for index, stage in enumerate(stages):
            if not stage.block.term.flat:
                ratios[index] = np.trace(guesses[stage.block.term.name].spread) / size
        if np.allclose(ratios, previous, rtol=0.5, atol=0):
            break

    for block in regression.blocks:
        if block.mixers is not None and not block.term.flat:
            guess, lens = (
                guesses[block.term.name],
                np.linalg.solve(regression.whitener, block.frame),
            )
            guesses[block.term.name] = Guess(
                lens @ guess.spread @ lens.T, lens @ guess.noise @ lens.T, guess.count
            )
    guesses[RESIDUAL] = Guess(np.eye(size), 1e-6 * np.eye(size), count)
    return Coordinates(regression, stages, guesses)


def _guess_covariances(
    stages: tuple[Stage, ...], priors: Priors, ratios: Floats
) -> dict[str, Guess]:
    """Moment estimates in each term's own frame, from the finest batch to the coarsest."""
    size = stages[0].estimates.shape[1]
    spreads = np.zeros((len(stages) + 1, size, size))
    spreads[-1] = np.eye(size)
    guesses = {}
    for index, stage in reversed(list(enumerate(stages))):
        if stage.block.term.flat:
            continue
        noises = np.tensordot(stage.weights.min(axis=0), spreads, 1)
        trust = (1 + np.einsum("gii->g", noises)[stage.group] / size / ratios[index]) ** -2.0
        count = trust.sum() ** 2 / (trust**2).sum()
        trust /= trust.sum()
        noise = np.tensordot(np.bincount(stage.group, trust), noises, 1)
        rough, mean = stage.rough, getattr(priors[stage.block.term.name], "mean", None)
        if mean is not None:
            rough = rough - np.linalg.solve(stage.block.frame, mean)
        total = (rough.T * trust) @ rough
        total, count = _with_prior(total, count, priors[stage.block.term.name], stage.block.frame)
        multiples, directions = linalg.eigh(total, noise)
        directions = noise @ directions
        # Even a batch of no effect has a posterior about this far from zero.
        excess = np.maximum(multiples - 1, np.sqrt(size / count))
        spreads[index] = (directions * excess) @ directions.T
        guesses[stage.block.term.name] = Guess(spreads[index], noise, count)
    return guesses


def _with_prior(total: Floats, count: float, prior: Prior, frame: Floats) -> tuple[Floats, float]:
    if not isinstance(prior, InverseWishart):
        return total, count
    inverse, pooled = np.linalg.inv(frame), count + max(prior.df, 0)
    return (count * total + inverse @ prior.scale @ inverse.T) / pooled, pooled

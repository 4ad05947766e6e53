"""Run a model forwards: covariances from the prior, then levels, then responses."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.checks.agreement.samples import from_matrices
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL, Block, Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.assemble import superpopulation_from
from mmanova_ppl.draws.finite import finite_covariance
from mmanova_ppl.priors import Prior, Priors
from mmanova_ppl.priors.joint import draw_covariances
from mmanova_ppl.priors.matrices import semidefinite_root
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing


def check_proper(design: Design, priors: Priors) -> None:
    """Refuse priors on the covariances that cannot be drawn from."""
    d = len(design.responses)
    improper = [name for name in design.covariance_sizes if not priors[name].is_proper]
    if improper:
        raise MmanovaError(
            f"Calibration draws from the prior, which is improper for {listing(improper)}. Give "
            f"each `HalfT()`, or an `InverseWishart` with a scale and `df` above {d - 1}."
        )


def simulate(
    design: Design, priors: Priors, count: int, rng: np.random.Generator
) -> tuple[Draws, Floats]:
    """Parameters from the prior, and for each a (row, response) table with the design's gaps.

    A flat prior cannot be drawn from, and need not be. Moving a flat term's true levels moves
    their posterior by as much and changes nothing else, so any value gives the same ranks. That
    fails for a fixed term's finite-population covariance, which is therefore left out.
    """
    covariances = draw_covariances(design, priors, count, rng)
    roots = {name: semidefinite_root(matrices) for name, matrices in covariances.items()}
    d = len(design.responses)
    noise_root = np.broadcast_to(semidefinite_root(design.residual.typical_known), (count, d, d))
    noise_root = next((roots[name] for name in design.residual.groups), noise_root)
    levels = {
        t.name: _flat_levels(design, t, priors, noise_root, rng) for t in design.terms if t.flat
    }
    for block in design.blocks:
        levels |= _block_levels(block, priors[block.name], roots[block.name], rng)
    drawn = design.errors.draw(lambda name, normals: normals @ roots[name].mT, (count,), rng)
    errors = drawn.unscaled
    finite = {
        term.name: finite_covariance(design, term, levels[term.name])
        for term in design.batches
        if term.factors
    }
    for place, group in enumerate(design.residual.groups):
        own = errors[:, design.errors.group_of_row == place]
        finite[group] = own.mT @ own / own.shape[1]
    if design.has_residual:
        finite[RESIDUAL] = errors.mT @ errors / len(design.rows)
    superpopulation, joint = superpopulation_from(
        design, priors, {name: root[None] for name, root in roots.items()}, (1, count)
    )
    stack = np.reshape(list(finite.values()), (len(finite), count, d, d))
    draws = Draws(
        "prior",
        "exact",
        from_matrices(superpopulation.names, superpopulation.matrices()),
        from_matrices(tuple(finite), stack.swapaxes(0, 1)[None]),
        {name: values[None] for name, values in levels.items()},
        joint=joint,
    )
    gaps = np.isnan(design.rows.response_matrix())
    return draws, np.where(gaps, np.nan, _means(design, levels) + drawn.residual + drawn.known)


def sample_prior(design: Design, priors: Priors, *, draws: int, rng: np.random.Generator) -> Draws:
    """An engine that ignores the data. Of all the quantities, only the likelihood exposes it."""
    return simulate(design, priors, draws, rng)[0]


def log_likelihood(design: Design, draws: Draws) -> Floats:
    """The log density of the observed responses, for each draw of the first chain."""
    residual, levels = design.residual, {name: each[0] for name, each in draws.levels.items()}
    errors = design.rows.response_matrix() - _means(design, levels)
    own = [draws.covariance(group)[0] for group in residual.groups]
    noises = design.errors.covariances(np.stack(own, axis=1) if own else np.zeros((1, 1, 1, 1)))
    patterns, which = np.unique(~np.isnan(errors[0]), axis=0, return_inverse=True)
    total = np.zeros(len(errors))
    for place, seen in enumerate(patterns):
        rows = which.ravel() == place
        noise = noises if design.errors.is_plain else noises[:, rows]
        root = np.linalg.cholesky(noise[..., seen, :][..., seen])
        whitened = np.linalg.inv(root) @ errors[:, rows][..., seen, None]
        logs = np.log(np.diagonal(root, axis1=-2, axis2=-1) * np.sqrt(2 * np.pi))
        total -= (logs + whitened[..., 0] ** 2 / 2).sum(axis=(1, 2))
    return total


def _means(design: Design, levels: Mapping[str, Floats]) -> Floats:
    total: Floats = np.zeros(())
    for term in design.terms:
        by_row = levels[term.name][:, design.row_memberships(term)].mean(axis=1)
        if term.covariate and term.covariate in design.rows.matrices:
            total = total + np.einsum("nij,cnj->cni", design.rows.matrices[term.covariate], by_row)
        else:
            total = total + design.row_weights(term)[:, None] * by_row
    return total


def _flat_levels(
    design: Design, term: Term, priors: Priors, noise_root: Floats, rng: np.random.Generator
) -> Floats:
    count, d, _ = noise_root.shape
    if term.name in priors:
        return priors[term.name].draw(count, rng)[:, None]
    basis = design.flat_basis(term) / np.sqrt(np.mean(design.row_weights(term) ** 2))
    levels = basis @ rng.standard_normal((count, basis.shape[1], d)) @ noise_root.mT
    return levels * design.served(term.name)


def _block_levels(
    block: Block, prior: Prior, root: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    first = block.terms[0]
    levels = rng.standard_normal((len(root), first.n_levels, root.shape[1])) @ root.mT
    if prior.level_mean is not None:
        levels += prior.level_mean
    by_level: Floats = np.moveaxis(levels, 1, 0)
    if block.relationship is not None:
        by_level = block.relationship.correlate(by_level.reshape(first.n_levels, -1)).reshape(
            by_level.shape
        )
    parts = np.split(np.moveaxis(first.centre(by_level), 0, 1), len(block.terms), axis=-1)
    return {term.name: part for term, part in zip(block.terms, parts, strict=True)}

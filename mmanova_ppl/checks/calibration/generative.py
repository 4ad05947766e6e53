"""Run a model forwards: covariances from the prior, then levels, then responses."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import stats

from mmanova_ppl.checks.agreement.samples import correlations, from_matrices
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.least_squares import fit_residual
from mmanova_ppl.design.records import RESIDUAL, Term
from mmanova_ppl.design.responses import estimate_noise
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import Diagonal, HalfT, InverseWishart, Normal, Prior, Priors
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import MmanovaError, listing

PROPOSALS = 256
MOST_PROPOSALS = 500_000


def check_proper(design: Design, priors: Priors) -> None:
    """Refuse priors on the covariances that cannot be drawn from."""
    size = len(design.responses)
    improper = [name for name in design.super_names if not _is_proper(priors[name], size)]
    if improper:
        raise MmanovaError(
            f"Calibration draws from the prior, which is improper for {listing(improper)}. Give "
            f"each `HalfT()`, or an `InverseWishart` with a scale and `df` above {size - 1}."
        )


def _is_proper(prior: Prior, size: int) -> bool:
    if isinstance(prior, InverseWishart):
        return prior.df > size - 1 and np.linalg.slogdet(prior.scale).sign > 0
    return isinstance(prior, HalfT | Diagonal)


def simulate(
    design: Design, priors: Priors, count: int, rng: np.random.Generator
) -> tuple[Draws, Floats]:
    """Parameters from the prior, and for each a (row, response) table with the design's gaps.

    A flat prior cannot be drawn from, and need not be. Moving a flat term's true levels moves
    their posterior by as much and changes nothing else, so any value gives the same ranks. That
    fails for a fixed term's finite-population covariance, which is therefore left out.
    """
    covariances = _covariances(design, priors, count, rng)
    roots = {name: _root(matrices) for name, matrices in covariances.items()}
    levels = {term.name: _levels(design, term, priors, roots, rng) for term in design.terms}
    shape = (count, len(design.rows), len(design.responses))
    errors = rng.standard_normal(shape) @ roots[RESIDUAL].mT
    finite = []
    reported = [term for term in design.batches if term.factors]
    for term in reported:
        contrasts = design.contrasts(term).project(np.moveaxis(levels[term.name], 1, 0))
        finite.append(np.einsum("lci,lcj->cij", contrasts, contrasts) / term.df)
    finite.append(errors.mT @ errors / len(design.rows))
    names = design.super_names
    draws = Draws(
        "prior",
        "exact",
        from_matrices(names, np.stack([covariances[name] for name in names], axis=1)[None]),
        from_matrices(
            (*(term.name for term in reported), RESIDUAL), np.stack(finite, axis=1)[None]
        ),
        {name: values[None] for name, values in levels.items()},
    )
    gaps = np.isnan(design.rows.response_matrix())
    return draws, np.where(gaps, np.nan, _means(design, levels) + errors)


def sample_prior(design: Design, priors: Priors, *, draws: int, rng: np.random.Generator) -> Draws:
    """An engine that ignores the data. Of all the quantities, only the likelihood exposes it."""
    return simulate(design, priors, draws, rng)[0]


def with_responses(design: Design, responses: Floats) -> Design:
    """The same design for other responses, which have the same gaps."""
    design = design.on(replace(design.rows, responses=tuple(responses.T.copy()), owner=None))
    design = replace(design, residual_scatter=fit_residual(design)[1])
    return replace(design, noise=estimate_noise(design))


def log_likelihood(design: Design, levels: Mapping[str, Floats], noise: Floats) -> Floats:
    """The log density of the observed responses, for each draw of the levels and of Σ_ε."""
    errors = design.rows.response_matrix() - _means(design, levels)
    patterns, which = np.unique(~np.isnan(errors[0]), axis=0, return_inverse=True)
    total = np.zeros(len(noise))
    for place, seen in enumerate(patterns):
        part = errors[:, which.ravel() == place][..., seen]
        root = np.linalg.cholesky(noise[:, seen][..., seen])
        logs = np.log(np.diagonal(root, axis1=-2, axis2=-1) * np.sqrt(2 * np.pi)).sum(axis=-1)
        total -= part.shape[1] * logs + (np.linalg.solve(root, part.mT) ** 2).sum(axis=(1, 2)) / 2
    return total


def _means(design: Design, levels: Mapping[str, Floats]) -> Floats:
    total: Floats = np.zeros(())
    for term in design.terms:
        by_row = levels[term.name][:, design.row_levels(term)]
        if term.covariate and term.covariate in design.rows.matrices:
            total = total + np.einsum("nij,cnj->cni", design.rows.matrices[term.covariate], by_row)
        else:
            total = total + design.row_weights(term)[:, None] * by_row
    return total


def _covariances(
    design: Design, priors: Priors, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """The restriction is joint, so one batch outside it discards the whole proposal."""
    size, names = len(design.responses), design.super_names
    kept: list[Floats] = []
    while sum(map(len, kept)) < count:
        if len(kept) * PROPOSALS > MOST_PROPOSALS * (1 + sum(map(len, kept))):
            raise MmanovaError(
                "The priors leave almost no room for positive definite covariances: an "
                "`InverseWishart` is on a batch's covariance plus its share of the noise. "
                "Raise the batches' scales, or lower the residual's."
            )
        drawn = {name: _propose(priors[name], size, rng) for name in names}
        for term in sorted(design.batches, key=lambda term: len(term.finer)):
            if isinstance(priors[term.name], InverseWishart):
                finer = sum(design.term(name).replication * drawn[name] for name in term.finer)
                drawn[term.name] = drawn[term.name] - (finer + drawn[RESIDUAL]) / term.replication
        stacked = np.stack([drawn[name] for name in names], axis=1)
        kept.append(stacked[_is_definite(stacked).all(axis=1)])
    return dict(zip(names, np.moveaxis(np.concatenate(kept)[:count], 1, 0), strict=True))


def _is_definite(matrices: Floats) -> Booleans:
    return np.linalg.eigvalsh(correlations(matrices))[..., 0] > 0


def _propose(prior: Prior, size: int, rng: np.random.Generator) -> Floats:
    shape = (PROPOSALS, size, size)
    if isinstance(prior, InverseWishart):
        return stats.invwishart.rvs(prior.df, prior.scale, PROPOSALS, rng).reshape(shape)
    assert isinstance(prior, HalfT | Diagonal)
    correlation: Floats = np.eye(size)
    if isinstance(prior, HalfT):
        # The correlations of a Wishart matrix with this many degrees of freedom are LKJ(eta).
        wishart = stats.wishart.rvs(2 * prior.eta + size - 1, correlation, PROPOSALS, rng)
        correlation = correlations(wishart.reshape(shape))
    deviations = prior.scale * np.abs(rng.standard_t(prior.df, shape[:2]))
    return deviations[:, :, None] * correlation * deviations[:, None, :]


def _root(matrices: Floats) -> Floats:
    """A square root that also takes singular matrices, and is accurate in any units."""
    values, vectors = np.linalg.eigh(correlations(matrices))
    deviations = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
    return deviations[..., :, None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _levels(
    design: Design,
    term: Term,
    priors: Priors,
    roots: Mapping[str, Floats],
    rng: np.random.Generator,
) -> Floats:
    count, size, _ = roots[RESIDUAL].shape
    if isinstance(prior := priors.get(term.name), Normal):
        return prior.mean + rng.standard_normal((count, 1, size)) @ _root(prior.covariance).T
    if term.flat:
        basis = design.flat_basis(term) / np.sqrt(np.mean(design.row_weights(term) ** 2))
        return basis @ rng.standard_normal((count, basis.shape[1], size)) @ roots[RESIDUAL].mT
    levels = rng.standard_normal((count, term.size, size)) @ roots[term.name].mT
    if isinstance(prior, InverseWishart) and prior.mean is not None:
        levels += prior.mean
    if term.relationship is not None:
        levels = _root(term.relationship) @ levels
    return np.moveaxis(term.centre(np.moveaxis(levels, 1, 0)), 0, 1)

"""From a sampler's covariances, held by name, to the records of `Draws`."""

from collections.abc import Mapping

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws.covariances import CovarianceDraws, DenseCovariances
from mmanova_ppl.draws.scaled import scaled_covariances
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats

# What NUTS reports, and another sampler may have no value for.
NUTS_STATISTICS = ("energy", "lp", "tree_depth", "n_steps", "step_size", "acceptance_rate")


def sample_statistics(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Every variable of `sample_stats`, for a sampler that cannot diverge and fills in the rest."""
    return {"diverging": np.zeros(shape, bool)} | {
        n: np.full(shape, np.nan) for n in NUTS_STATISTICS
    }


def _square(roots: Floats) -> Floats:
    matrices = roots @ roots.mT
    return (matrices + matrices.mT) / 2


def _log_determinants(roots: Floats) -> Floats:
    """From the roots, because a matrix has lost its small eigenvalues once it is formed."""
    if roots.shape[-1] > roots.shape[-2]:
        roots = np.asarray(np.linalg.qr(roots.mT, mode="r"))
    return 2 * np.linalg.slogdet(roots).logabsdet


def known_matrices(design: Design, priors: Priors) -> list[Floats]:
    """The matrix that each covariance is a multiple of. Empty unless every one has such."""
    found = [priors[n].form(order).known_matrix for n, order in design.covariance_sizes.items()]
    known = [matrix for matrix in found if matrix is not None]
    return known if len(known) == len(found) else []


def superpopulation_from(
    design: Design, priors: Priors, roots: Mapping[str, Floats], leading: tuple[int, ...] = ()
) -> tuple[CovarianceDraws, dict[str, Floats]]:
    """`Draws.superpopulation` and `Draws.joint`.

    Args:
        roots: For each of `Design.covariance_sizes`, (chain, draw, m, m) draws of an F with
            F Fᵀ that covariance. It need not be triangular.
        leading: The numbers of chains and draws, for a model that has no covariance to tell them.
    """
    d, residual, names = len(design.responses), design.residual, design.super_names
    if not names:
        return DenseCovariances((), (), np.empty((*leading, 0)), np.empty((*leading, 0, d, d))), {}
    own = {group: roots[group] for group in residual.groups}
    if len(own) > 1:
        shares = zip(own.values(), residual.group_shares, strict=True)
        own[RESIDUAL] = np.concatenate([root * share**0.5 for root, share in shares], -1)
    ranks = dict.fromkeys(names, d)
    for block in design.blocks:
        for place, term in enumerate(block.terms):
            own[term.name] = roots[block.name][..., place * d : (place + 1) * d, :]
            ranks[term.name] = min(priors[block.name].rank(d), int(design.served(term.name).sum()))
    matrices = np.stack([_square(own[name]) for name in names], axis=2)
    joint = {b.name: _square(roots[b.name]) for b in design.blocks if len(b.terms) > 1}
    if known := known_matrices(design, priors):
        scales = np.einsum("...ii->...", matrices) / [np.trace(matrix) for matrix in known]
        return scaled_covariances(names, scales, known), joint
    logs = np.full(matrices.shape[:3], -np.inf)
    for place, name in enumerate(names):
        if ranks[name] == (served := design.served(name)).sum():
            logs[..., place] = _log_determinants(own[name][..., served, :])
    return DenseCovariances(names, tuple(ranks.values()), logs, matrices), joint

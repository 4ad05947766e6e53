"""The closed form for many responses, where each Σ_b is σ²_b times a known matrix."""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from mmanova_ppl.analytic.completion import by_chain
from mmanova_ppl.analytic.covariances import CovarianceRun, chains_for, draw_joint
from mmanova_ppl.analytic.known.bases import Basis, decompose
from mmanova_ppl.analytic.known.finite import draw_finite
from mmanova_ppl.analytic.known.inversion import Spectrum, draw_variances
from mmanova_ppl.analytic.known.levels import KnownLevelSampler, is_detailed
from mmanova_ppl.analytic.strata import Stratum, members_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.least_squares import level_estimates
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import Draws
from mmanova_ppl.draws.scaled import distinct_matrices, scaled_covariances
from mmanova_ppl.priors import KnownCorrelation, Priors
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError


def _matrices(design: Design, priors: Priors) -> list[Floats]:
    known = [priors[name] for name in design.super_names]
    return [prior.matrix for prior in known if isinstance(prior, KnownCorrelation)]


def _is_nested(design: Design) -> bool:
    return any(term.finer for term in design.terms if term.basis is None)


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Why these known correlations have no closed form, on a design that has one."""
    if not _is_nested(design) or len(distinct_matrices(_matrices(design, priors))[0]) == 1:
        return ()
    return tuple(
        f"`{term.finer[0]}` adds to the variance of `{term.name}`, and the correlations differ "
        "between batches."
        for term in design.terms
        if term.finer and term.basis is None
    )


def _spectra(design: Design, bases: list[Basis]) -> list[Spectrum]:
    spectra = []
    for term, basis in zip(design.batches, bases, strict=False):
        whitened = basis.whitened(level_estimates(design, term))
        squares = term.replication * (whitened**2).sum(axis=0)
        spectra.append(Spectrum(np.resize(basis.ratios, len(squares)), squares, term.df))
    return spectra


def _scalar_strata(
    design: Design, spectra: list[Spectrum], residual_squares: float
) -> tuple[Stratum, ...]:
    """With one matrix for all, the model is a univariate one with d times the df."""
    size = len(design.responses)
    strata = [
        (term.name, members_of(design, term), term.replication, each.squares.sum(), term.df)
        for term, each in zip(design.batches, spectra, strict=True)
    ]
    strata.append((RESIDUAL, (len(strata),), 1.0, residual_squares, design.residual_df))
    return tuple(
        Stratum(name, members, replication, np.sqrt([[squares]]), df * size)
        for name, members, replication, squares, df in strata
    )


def _residual_rows(design: Design) -> Floats:
    """As few rows as have the residuals' scatter, at a cost that grows with their number."""
    deviations = np.sqrt(design.residual_scatter.diagonal().clip(0))
    divisor = np.where(deviations > 0, deviations, 1)
    scaled = design.residual_scatter / divisor
    scaled /= divisor[:, None]
    upper, order, rank, _ = linalg.lapack.dpstrf(scaled.T, tol=1e-12, overwrite_a=True)
    return np.triu(upper[: min(rank, design.residual_df)])[:, np.argsort(order)] * deviations


def _draw_variances(
    design: Design, bases: list[Basis], residuals: Floats, draws: int, rng: np.random.Generator
) -> CovarianceRun:
    """The roots of r_b σ²_b and of σ²_ε, as 1 × 1 matrices."""
    squares = float((bases[-1].whitened(residuals) ** 2).sum())
    spectra = _spectra(design, bases)
    if squares <= 1e-24 * sum(each.squares.sum() for each in spectra):
        raise MmanovaError(
            "The terms fit every response exactly, so there is no residual variance. Drop a term."
        )
    if _is_nested(design):
        return draw_joint(_scalar_strata(design, spectra, squares), rng, draws, "auto")
    count = design.residual_df * len(design.responses)
    variances = draw_variances(spectra, squares, count, draws, rng)
    return CovarianceRun(np.sqrt(variances.T)[:, None, None], "exact", chains_for(draws))


def sample(
    design: Design, priors: Priors, *, draws: int, rng: np.random.Generator, levels: bool
) -> Draws:
    """Draw from the posterior of a model with known correlations and no `obstacles`."""
    distinct, which = distinct_matrices(_matrices(design, priors))
    matrices = [distinct[place] for place in which]
    bases, roots = decompose(matrices, is_detailed(design, levels))
    # The rest is small products, or blocks that fill the cores. Idle BLAS threads would spin.
    with threadpool_limits(1, "blas"):
        residuals = _residual_rows(design)
        run = _draw_variances(design, bases, residuals, draws, rng)
        sampler = KnownLevelSampler(design, levels, bases, roots, residuals)
        finite, level_draws = draw_finite(sampler, run, rng)
    replications = [*(term.replication for term in design.batches), 1.0]
    scales = by_chain(run.roots[:, 0, 0] ** 2, run.chains) / replications
    logs = np.array([2 * np.log(root.matrix.diagonal()).sum() for root in roots])
    return Draws(
        engine="analytic",
        sampler=run.sampler,
        superpopulation=scaled_covariances(design.super_names, scales, matrices, logs),
        finite=finite,
        levels=level_draws,
        notes=tuple(run.notes),
        converged=run.converged,
    )

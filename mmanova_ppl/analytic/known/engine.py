"""The closed form where each Σ_b is σ²_b R_b, with R_b known and the prior |U_b|^(-1/d)."""

import numpy as np
from scipy import linalg

from mmanova_ppl.analytic import scope
from mmanova_ppl.analytic.covariances import draw_joint
from mmanova_ppl.analytic.known.bases import Basis, decompose
from mmanova_ppl.analytic.known.finite import draw_finite
from mmanova_ppl.analytic.known.inversion import Spectrum, draw_variances
from mmanova_ppl.analytic.known.levels import KnownLevelSampler, is_detailed
from mmanova_ppl.analytic.run import Run
from mmanova_ppl.analytic.strata import Stratum
from mmanova_ppl.analytic.subspaces import subspaces_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.design.rows.least_squares import level_estimates
from mmanova_ppl.draws import Draws, NotApplicable
from mmanova_ppl.draws.assemble import known_matrices
from mmanova_ppl.draws.scaled import distinct_matrices, scaled_covariances
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.threads import one_blas_thread


def _matrices(design: Design, priors: Priors) -> tuple[list[Floats], Integers]:
    return distinct_matrices(known_matrices(design, priors))


def obstacles(design: Design, priors: Priors) -> tuple[str, ...]:
    """Every reason why these known correlations have no closed form."""
    if not known_matrices(design, priors):
        return ("Not every covariance has a known correlation.",)
    if reasons := scope.obstacles(design, priors):
        return reasons
    if not design.errors.is_proportional:
        return ("The rows have known errors as well as a known correlation.",)
    nested = [term for term in design.terms if term.finer and term.basis is None]
    return tuple(
        f"`{term.finer[0]}` adds to the variance of `{term.name}`, and the correlations differ "
        "between batches."
        for term in (nested if nested and len(_matrices(design, priors)[0]) > 1 else ())
    )


def _residual_rows(design: Design) -> Floats:
    """As few rows as have the residuals' scatter, at a cost that grows with their number."""
    deviations = np.sqrt(design.residual.scatter.diagonal().clip(0))
    divisor = np.where(deviations > 0, deviations, 1)
    scaled = design.residual.scatter / divisor
    scaled /= divisor[:, None]
    upper, order, rank, _ = linalg.lapack.dpstrf(scaled.T, tol=1e-12, overwrite_a=True)
    return np.triu(upper[: min(rank, design.residual.df)])[:, np.argsort(order)] * deviations


def _draw_variances(
    design: Design, bases: list[Basis], residuals: Floats, draws: int, rng: np.random.Generator
) -> Run:
    """The roots of r_b σ²_b and of σ²_ε, as 1 × 1 matrices."""
    d, spectra = len(design.responses), []
    for term, basis in zip(design.batches, bases, strict=False):
        squares = term.replication * (basis.whitened(level_estimates(design, term)) ** 2).sum(0)
        spectra.append(Spectrum(np.resize(basis.ratios, d), squares, term.df))
    left, count = float((bases[-1].whitened(residuals) ** 2).sum()), design.residual.df * d
    if left <= 1e-24 * sum(each.squares.sum() for each in spectra):
        raise MmanovaError(
            "The terms fit every response exactly, so there is no residual variance. Drop a term."
        )
    if not any(term.finer for term in design.terms if term.basis is None):
        variances = draw_variances(spectra, left, count, draws, rng)
        return Run.independent(list(np.sqrt(variances.T)[:, None, None]))
    # With one matrix for all, the model is a univariate one with d times the degrees of freedom.
    subspaces = [each for each in subspaces_of(design) if not each.terms[0].flat]
    strata = [
        Stratum(s.name, s.members, s.scales[:1], np.sqrt([[each.squares.sum()]]), each.df * d)
        for s, each in zip(subspaces, spectra, strict=True)
    ]
    residual = Stratum(RESIDUAL, (len(strata),), np.ones(1), np.sqrt([[left]]), count)
    return draw_joint([*strata, residual], rng, draws)


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
) -> Draws:
    """Draw from the posterior of a model that has no `obstacles`. It shows no progress."""
    if reasons := obstacles(design, priors):
        raise NotApplicable(" ".join(reasons))
    distinct, which = _matrices(design, priors)
    matrices = [distinct[place] for place in which]
    bases, roots = decompose(matrices, is_detailed(design, levels))
    # The rest is small products, or pieces that fill the cores. Idle BLAS threads would spin.
    with one_blas_thread():
        residuals = _residual_rows(design)
        run = _draw_variances(design, bases, residuals, draws, rng)
        sampler = KnownLevelSampler(design, levels, bases, roots)
        finite, level_draws = draw_finite(sampler, residuals, run, rng)
    replications = [*(term.replication for term in design.batches), 1.0]
    scales = run.by_chain(np.array(run.roots)[:, 0, 0] ** 2) / replications
    logs = np.array([2 * np.log(root.matrix.diagonal()).sum() for root in roots])
    return Draws(
        engine="analytic",
        sampler=run.sampler,
        superpopulation=scaled_covariances(design.super_names, scales, matrices, logs),
        finite=finite,
        levels=level_draws,
        converged=run.converged,
        diagnostics=run.diagnostics,
    )

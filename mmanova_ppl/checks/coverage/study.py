"""How often the closed form's intervals hold the truth, for one design and known covariances."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.analytic.batched.least_squares import indicators
from mmanova_ppl.checks.refitting import Refitter, refitter_for
from mmanova_ppl.checks.study.runner import Outcome, check_count, run_study
from mmanova_ppl.design.build import build_design
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.known_matrices import checked_matrix
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import PriorRequest
from mmanova_ppl.results.classical import check_probability
from mmanova_ppl.results.criteria import evaluate, quantiles
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.results.pivots import wishart_intervals
from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.table import read_table

INTERVALS = ("super", "finite", "frequentist")
CRITERIA = ("determinant", "total", "trace")
_DRAWN = ("log_determinant", "total", "trace")


def coverage(
    formula: str,
    data: Any,
    truth: Mapping[str, Any],
    *,
    fixed: str | Iterable[str] | None = (),
    priors: PriorRequest = None,
    interactions: str | None = None,
    probability: float = 0.95,
    replicates: int = 1000,
    draws: int = 1000,
    rng: Seed = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate data sets on a balanced design, fit each, and count the intervals that are right.

    Args:
        formula, data, fixed, priors, interactions: As in `Model`. The table gives the design:
            its responses' values are replaced.
        truth: The true covariance of each batch, and of "residual".
        probability: The central intervals' nominal coverage.
        replicates: The number of data sets.
        draws: For each fit.
        executor, checkpoint, progress: As in `run_study`.

    Returns:
        A row for each kind of interval, batch and criterion. "super" is for Σ_b, and "finite"
        for the S_b of the simulated levels. "frequentist" is for Σ_b too, but sees those levels
        without error. The columns are `coverage` and its `standard_error`; `too_high` and
        `too_low`, the shares of intervals wholly above and below the truth; and the medians of
        `width`, the upper end less the lower, and of `ratio`, the upper over the lower.
    """
    design = build_design(formula, read_table(data), fixed=fixed, interactions=interactions)
    refitter, notes = refitter_for(design, priors, "coverage")
    found = simulate_intervals(
        refitter,
        truth,
        probability=probability,
        replicates=replicates,
        draws=draws,
        rng=rng,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    if stuck := int((~found["converged"]).sum()):
        notes.append(f"The Gibbs sampler did not converge in {stuck:,} fits, which are counted.")
    return annotated(tabulate(design, found), notes)


def simulate_intervals(
    refitter: Refitter,
    truth: Mapping[str, Any],
    *,
    probability: float,
    replicates: int,
    draws: int,
    **options: Any,
) -> Outcome:
    """Each data set's `lower` and `upper` ends and `truth`: (replicate, kind, batch, criterion).

    Determinants are logarithms. `options` go to `run_study`.
    """
    check_probability(probability)
    check_count("draws", draws, int(np.ceil(2 / (1 - probability))))
    design = refitter.design
    given = by_name(truth, design.super_names, "truth")
    if absent := [name for name in design.super_names if name not in given]:
        raise MmanovaError(f"`truth` has no covariance for {listing(absent)}. Give one for each.")
    covariances = [
        checked_matrix(_at_least_square(given[name]), design.responses, f"The truth for `{name}`")
        for name in design.super_names
    ]
    replicate = partial(_replicate, refitter, np.array(covariances), float(probability), int(draws))
    return run_study(replicate, replicates, label="data sets", **options)


def _at_least_square(matrix: Any) -> Any:
    return [[matrix]] if np.isscalar(matrix) else matrix


def _simulate(
    refitter: Refitter, covariances: Floats, rng: np.random.Generator
) -> tuple[Floats, list[tuple[Floats, int]]]:
    """The responses, and each batch's realised scatter with its degrees of freedom."""
    design = refitter.design
    *roots, error_root = np.linalg.cholesky(covariances)
    errors = rng.standard_normal((len(design.rows), len(error_root))) @ error_root.T
    responses, realised = errors, []
    for term, root in zip(design.batches, roots, strict=True):
        levels = term.centre(rng.standard_normal((term.n_levels, len(root))) @ root.T)
        responses = responses + indicators(design, term) @ levels
        contrasts = design.contrasts(term).project(levels)
        realised.append((contrasts.T @ contrasts, term.df))
    return responses, [*realised, (errors.T @ errors, len(errors))]


def _criteria(matrix: Floats, singular: bool = False) -> list[float]:
    return [np.nan if singular else np.linalg.slogdet(matrix)[1], matrix.sum(), np.trace(matrix)]


def _posterior_ends(design: Design, posterior: Draws, probability: float) -> list[Floats]:
    count, tails = posterior.shape[1], np.array([1 - probability, 1 + probability]) / 2
    # These plotting positions cut off exactly the tails' mass on average, at any number of draws.
    positions, ends = list((tails * (count + 1) - 1) / (count - 1)), []
    for each in (posterior.superpopulation, posterior.finite):
        batches = [each.names.index(name) for name in design.super_names]
        values = np.stack([evaluate(each, name)[..., batches] for name in _DRAWN], axis=-1)
        ends.append(np.moveaxis(quantiles(values, positions), -1, 0))
    return ends


def _replicate(
    refitter: Refitter,
    covariances: Floats,
    probability: float,
    draws: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    responses, realised = _simulate(refitter, covariances, rng)
    fitted = next(refitter.fit(responses[None], [rng], draws), None)
    if fitted is None:
        raise MmanovaError(
            f"The truth for `{RESIDUAL}` is so small or so nearly singular that a simulated "
            "table has no residual variance. Enlarge its diagonal."
        )
    ends, converged = (
        _posterior_ends(refitter.design, fitted.draws, probability),
        fitted.converged[0],
    )
    classical = [wishart_intervals(scatter, df, probability) for scatter, df in realised]
    ends.append(np.array([[each[name] for each in classical] for name in _DRAWN]).T)
    lower, upper = np.stack(ends, axis=1)
    superpopulation = [_criteria(matrix) for matrix in covariances]
    finite = [_criteria(scatter / df, df < len(scatter)) for scatter, df in realised]
    truth = [superpopulation, finite, superpopulation]
    return {"lower": lower, "upper": upper, "truth": truth, "converged": converged}


def tabulate(design: Design, found: Outcome) -> pd.DataFrame:
    """The table of `coverage`. A determinant that has no interval gets NaN."""
    lower, upper, truth = (found[key].copy() for key in ("lower", "upper", "truth"))
    too_high, too_low = (lower > truth).mean(axis=0), (upper < truth).mean(axis=0)
    covered = 1 - too_high - too_low
    with np.errstate(all="ignore"):
        ratio = upper / lower
        ratio[..., 0] = np.exp(upper[..., 0] - lower[..., 0])
        lower[..., 0], upper[..., 0] = np.exp(lower[..., 0]), np.exp(upper[..., 0])
        columns = {
            "coverage": covered,
            "standard_error": np.sqrt(np.maximum(covered * (1 - covered), 0) / len(truth)),
            "too_high": too_high,
            "too_low": too_low,
            "width": np.median(upper - lower, axis=0),
            "ratio": np.median(ratio, axis=0),
        }
    undefined = np.isnan(truth + lower).any(axis=0)
    levels = [list(INTERVALS), list(design.super_names), list(CRITERIA)]
    codes = np.indices(covered.shape).reshape(3, -1)
    index = pd.MultiIndex(levels, codes, names=["interval", "batch", "criterion"])
    values = {name: np.where(undefined, np.nan, each).ravel() for name, each in columns.items()}
    return pd.DataFrame(values, index)

"""How often the intervals hold the truth, for one design and known covariances."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.checks.coverage.measures import CRITERIA, Measures
from mmanova_ppl.checks.coverage.replicates import replicate
from mmanova_ppl.checks.refitting import Refitter, any_refitter
from mmanova_ppl.checks.study.runner import Outcome, check_count, run_study
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.fixed import Fixed
from mmanova_ppl.design.formula.shapes import by_name
from mmanova_ppl.design.rows.known_matrices import checked_matrix
from mmanova_ppl.model import Model
from mmanova_ppl.priors import PriorRequest
from mmanova_ppl.priors.sites import site_of
from mmanova_ppl.results.classical import check_probability
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.limits import check_draws

INTERVALS = ("super", "finite", "frequentist")


def coverage(
    formula: str,
    data: Any,
    truth: Mapping[str, Any],
    *,
    fixed: Fixed = (),
    priors: PriorRequest = None,
    interactions: str | None = None,
    correlation: Any = None,
    criteria: Any = CRITERIA,
    probability: float = 0.95,
    replicates: int = 1000,
    draws: int = 1000,
    entries: bool = False,
    rng: Seed = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate data sets on one design, fit each, and count the intervals that are right.

    Args:
        formula, data, fixed, priors, interactions, correlation: As in `Model`. The table gives the
            design: its responses' values are replaced, and its gaps stay. Where only NUTS takes
            the priors, each data set costs a fit by NUTS.
        truth: The true covariance of each batch, and of "residual". Correlated terms share one,
            under a name such as "g + g:x".
        criteria: Any that `Fit.criterion` takes: one, a list, or a dict of them by name.
        probability: The central intervals' nominal coverage.
        replicates: The number of data sets.
        draws: For each fit.
        entries: Also judge each variance and correlation, as criteria such as `variance[y1]` and
            `correlation[y1, y2]`.
        executor, checkpoint, progress: As in `run_study`.

    Returns:
        A row for each kind of interval, batch and criterion. "super" is for Σ_b, and "finite"
        for the S_b of the simulated levels. "frequentist" is for Σ_b too, but sees those levels
        without error. The columns are `coverage` and its `standard_error`; `too_high` and
        `too_low`, the shares of intervals wholly above and below the truth; and the medians of
        `width`, the upper end less the lower, and of `ratio`, the upper over the lower. `bias`,
        with `bias_standard_error`, and `rmse` are the mean and the root mean square of the
        estimate less the truth. The estimate is the posterior median, or for "frequentist" the
        levels' own covariance.
    """
    options = {"fixed": fixed, "interactions": interactions, "correlation": correlation}
    design = Model(formula, data, priors=priors, **options).design
    if design.terms_differ:
        raise MmanovaError("`coverage` needs the same terms for every response. Use `calibrate`.")
    measures = Measures.of(design.responses, entries, criteria)
    refitter, notes = any_refitter(design, priors, correlation)
    found = simulate_intervals(
        refitter,
        truth,
        probability=probability,
        replicates=replicates,
        draws=draws,
        measures=measures,
        rng=rng,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
    if stuck := int((~found["converged"]).sum()):
        notes.append(f"The chains did not converge in {stuck:,} fits, which are counted.")
    return annotated(tabulate(design, found, measures), notes)


def simulate_intervals(
    refitter: Refitter,
    truth: Mapping[str, Any],
    *,
    probability: float,
    replicates: int,
    draws: int,
    measures: Measures | None = None,
    **options: Any,
) -> Outcome:
    """What `replicate` returns for each data set: (replicate, kind, batch, criterion).

    Determinants are logarithms. `options` go to `run_study`.
    """
    check_probability(probability)
    check_draws(draws)
    check_count("draws", draws, int(np.ceil(2 / (1 - probability))))
    design = refitter.design
    blocks = {term.name: term.block for term in design.batches if term.block}
    if split := [name for name in truth if name in blocks]:
        raise MmanovaError(
            f"`{split[0]}` is correlated with other terms. Give `truth` one covariance for "
            f"`{blocks[split[0]]}`, ordered by term and then by response."
        )
    given = by_name(truth, list(design.covariance_sizes), "truth")
    if absent := [name for name in design.covariance_sizes if name not in given]:
        raise MmanovaError(f"`truth` has no covariance for {listing(absent)}. Give one for each.")
    covariances = {
        name: checked_matrix(
            _at_least_square(given[name]), site_of(design, name).labels, f"The truth for `{name}`"
        )
        for name in design.covariance_sizes
    }
    measures = measures or Measures(design.responses)
    one = partial(replicate, refitter, covariances, float(probability), int(draws), measures)
    return run_study(one, replicates, label="data sets", **options)


def _at_least_square(matrix: Any) -> Any:
    return [[matrix]] if np.isscalar(matrix) else matrix


def tabulate(design: Design, found: Outcome, measures: Measures | None = None) -> pd.DataFrame:
    """The table of `coverage`. A criterion that has no interval gets NaN."""
    measures = measures or Measures(design.responses)
    lower, upper, estimate, truth = (found[key] for key in ("lower", "upper", "estimate", "truth"))
    too_high, too_low = (lower > truth).mean(axis=0), (upper < truth).mean(axis=0)
    covered, logged = 1 - too_high - too_low, measures.is_logged
    with np.errstate(all="ignore"):
        undefined = np.isnan(truth + lower).any(axis=0)
        ratio = np.where(logged, np.exp(upper - lower), np.where(lower < 0, np.nan, upper / lower))
        is_log = [each == "log_determinant" for each in map(measures.named.get, measures.names)]
        ratio[..., measures.is_correlation | is_log] = np.nan
        lower, upper, estimate, truth = (
            np.where(logged, np.exp(each), each) for each in (lower, upper, estimate, truth)
        )
        errors = estimate - truth
        columns = {
            "coverage": covered,
            "standard_error": np.sqrt(np.maximum(covered * (1 - covered), 0) / len(truth)),
            "too_high": too_high,
            "too_low": too_low,
            "width": np.median(upper - lower, axis=0),
            "ratio": np.median(ratio, axis=0),
            "bias": errors.mean(axis=0),
            "bias_standard_error": errors.std(axis=0) / np.sqrt(len(truth) - 1),
            "rmse": np.sqrt(np.mean(errors**2, axis=0)),
        }
    levels = [list(INTERVALS), list(design.super_names), measures.names]
    codes = np.indices(covered.shape).reshape(3, -1)
    index = pd.MultiIndex(levels, codes, names=["interval", "batch", "criterion"])
    values = {name: np.where(undefined, np.nan, each).ravel() for name, each in columns.items()}
    return pd.DataFrame(values, index)

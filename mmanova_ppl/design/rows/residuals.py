"""The residual's degrees of freedom and Σ̂_ε: response by response, where some are missing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mmanova_ppl.design.checks.responses import (
    COLLINEAR,
    check_collinearity,
    check_not_exact,
    response_variances,
    without_values,
)
from mmanova_ppl.design.linear.errors import Errors
from mmanova_ppl.design.records import RESIDUAL, Residual
from mmanova_ppl.design.rows.least_squares import NormalEquations, least_squares
from mmanova_ppl.design.rows.typical import typical
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.arrays import Booleans, Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing

# Correlations from different rows need not fit together, and are shrunk until they have this.
LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True, eq=False)
class ResidualFit:
    """What least squares leaves.

    Attributes:
        dfs: Each response's degrees of freedom.
        complete_df: Those of the rows that have every response.
        complete_scatter: Those rows' residual sum of squares and products.
        variances: Each response's residual variance, or NaN if it has no degrees of freedom.
        errors: Gives some rows' residuals, times the roots of their weights. NaN where missing.
    """

    dfs: Integers
    complete_df: int
    complete_scatter: Floats
    variances: Floats
    estimate: Floats
    scatter: Floats
    errors: Callable[[slice], Floats]

    def check(self, design: Structure) -> list[str]:
        """Refuse responses that leave the residual singular, and note those that nearly do."""
        check_not_exact(design, self.variances)
        if self.complete_df < len(self.dfs) or not self.complete_scatter.diagonal().all():
            return []
        notes = check_collinearity(design, self.complete_scatter)
        # A few complete rows are nearly collinear by chance.
        return notes if 2 * self.complete_df >= self.dfs.min() else []


def presence(design: Structure) -> Booleans | None:
    """Which (row, response) have a value. None if all do, and one fit serves them all."""
    if not design.terms_differ and not np.isnan(design.cells.scatter.diagonal()).any():
        return None
    return ~np.isnan(design.rows.response_matrix())


def patterns(design: Structure, present: Booleans) -> Iterator[tuple[Booleans, list[int]]]:
    """Each set of responses that have the same terms and the same rows, after those rows."""
    for alike in design.alike_responses:
        sharing: dict[bytes, list[int]] = {}
        for place in alike:
            sharing.setdefault(np.packbits(present[:, place]).tobytes(), []).append(place)
        yield from ((present[:, places[0]], places) for places in sharing.values())


def _pairwise_correlations(errors: Floats, present: Booleans) -> Floats:
    """Each pair's correlation over the rows that have both. `errors` is zero elsewhere."""
    seen = present.astype(float)
    squares = (errors**2).T @ seen
    lengths = np.sqrt(squares * squares.T)
    correlations = np.divide(errors.T @ errors, lengths, np.zeros(lengths.shape), where=lengths > 0)
    # One shared row always gives ±1.
    correlations *= 1 - 1 / (seen.T @ seen).clip(1)
    np.fill_diagonal(correlations, 1)
    shortfall = max(LEAST_EIGENVALUE - np.linalg.eigvalsh(correlations)[0], 0)
    return (correlations + shortfall * np.eye(len(correlations))) / (1 + shortfall)


def _filled_in(design: Structure, variances: Floats, weights: Floats | None) -> Floats:
    """Half of a response's variance stands in where the residuals give nothing."""
    if (variances > 0).all():
        return variances
    rough = response_variances(design) / 2 * (1 if weights is None else typical(weights))
    return np.where(variances > 0, variances, rough)


def _with_gaps(design: Structure, present: Booleans, weights: Floats | None) -> ResidualFit:
    d = len(design.responses)
    dfs, errors = np.zeros(d, dtype=np.intp), np.zeros(present.shape)
    for rows, places in patterns(design, present):
        fit = least_squares(design.part(rows, places), None if weights is None else weights[rows])
        dfs[places] = fit.df
        errors[np.flatnonzero(rows)[:, None], places] = fit.residuals() if fit.df else 0
    variances = (errors**2).sum(axis=0) / np.where(dfs, dfs, np.nan)
    complete_df = 0
    complete_scatter: Floats = np.zeros((d, d))
    if (rows := present.sum(axis=1) == d).any():
        fit = least_squares(design.part(rows), None if weights is None else weights[rows])
        complete_df, complete_scatter = fit.df, fit.scatter()
    if complete_df >= max(d, dfs.min() / 2) and (complete_scatter.diagonal() > 0).all():
        lengths = np.sqrt(complete_scatter.diagonal())
        correlations = complete_scatter / np.outer(lengths, lengths)
    else:
        correlations = _pairwise_correlations(errors, present)
    deviations = np.sqrt(_filled_in(design, variances, weights))
    estimate = correlations * np.outer(deviations, deviations)
    errors[~present] = np.nan
    return ResidualFit(
        dfs,
        complete_df,
        complete_scatter,
        variances,
        estimate,
        dfs.min() * estimate,
        errors.__getitem__,
    )


def fit_residual(
    design: Structure,
    weights: Floats | None = None,
    *,
    orthogonal: bool = False,
    equations: NormalEquations | None = None,
) -> ResidualFit:
    """Σ̂_ε = SS_ε / ν_ε, or its diagonal where the residuals are too few to give all of it."""
    if (present := presence(design)) is not None:
        return _with_gaps(design, present, weights)
    fit = least_squares(
        design, weights, orthogonal=orthogonal and weights is None, equations=equations
    )
    scatter, d = fit.scatter(), len(design.responses)
    variances = scatter.diagonal() / (fit.df or np.nan)
    if fit.df >= d and (variances > 0).all():
        estimate = scatter / fit.df
    else:
        estimate = np.diag(_filled_in(design, variances, weights))
    return ResidualFit(
        np.full(d, fit.df), fit.df, scatter, variances, estimate, scatter, fit.residuals
    )


def with_estimate(design: Structure, residual: Residual, fit: ResidualFit) -> ResidualFit:
    """`fit`, with the estimate and the checks of the values that have an ordinary known error.

    Least squares allows for weights, and not for known errors. With no Σ_ε, nothing is estimated.
    """
    if not residual.groups:
        return replace(fit, estimate=residual.typical_known)
    clear = without_values(design, residual.vague_values(by_weight=False))
    if clear is design:
        return fit
    return replace(fit_residual(clear, residual.weights), scatter=fit.scatter)


def check_group_varies(design: Structure, errors: Errors, name: str) -> None:
    """Refuse a residual group in which a response, or a weighted sum of them, has no error.

    The likelihood then grows without bound as that variance nears zero.
    """
    if len(errors.groups) < 2:
        return
    names = np.array(design.responses, dtype=object)
    in_group = errors.group_of_row == errors.groups.index(name)
    own = ~np.isnan(design.rows.response_matrix()) & in_group[:, None]
    own &= np.einsum("nii->ni", errors.known) == 0
    for rows, places in patterns(design, own):
        if not rows.any() or not (fit := least_squares(design.part(rows, places))).df:
            continue
        deviations = np.sqrt(response_variances(design)[places])
        scatter = fit.scatter() / fit.df / np.outer(deviations, deviations)
        exact = np.less_equal(
            scatter.diagonal(), 1e-24 + 1e-30 * (fit.cells.shift / deviations) ** 2
        )
        if exact.any():
            fault = f"the terms fit {listing(names[places][exact])} exactly"
        else:
            lengths = np.sqrt(scatter.diagonal())
            values = np.linalg.eigvalsh(scatter / np.outer(lengths, lengths))
            if (values > COLLINEAR).sum() >= min(fit.df, len(places)):
                continue
            fault = f"the errors of {listing(names[places])} are collinear"
        label = name.removeprefix(RESIDUAL)[1:-1]
        raise MmanovaError(
            f"In group `{label}` of {listing(errors.grouping_columns)}, {fault}, so `{name}` "
            "has no posterior. Leave out `residual_by`, merge or drop that group, or give it a "
            f'prior with a scale: priors={{"{name}": mm.InverseWishart(scale, df)}}.'
        )

"""How well the model describes the fitted rows: predictive checks and the log-likelihood."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from mmanova_ppl.design.checks.serial import Series, serial_advice, series_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.criteria import criterion_name, quantiles
from mmanova_ppl.results.labels import label, row_labels
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.results.predict.errors import draw_errors, log_densities, residual_parts
from mmanova_ppl.results.predict.predictions import blocks, check_size, fitted_means, thinning
from mmanova_ppl.support.arrays import Floats, Integers, Seed
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.seeds import generator_from

Statistic: TypeAlias = Callable[[Floats], Floats]

UNEQUAL = "unequal spread by "
SIZE = "mean square over known variance"
SERIAL = "autocorrelation along "
# A spread is called unequal, or errors autocorrelated, if no more than this share of replicates
# would raise the alarm.
FALSE_ALARM = 0.02
READING = (
    "The quantiles are the replicates'. A p near 0 or 1 shows a feature that the model misses."
)


def log_likelihood(design: Design, draws: Draws) -> xr.DataArray:
    """Each row's log density given the levels, in the user's units, (chain, draw, row)."""
    kept = thinning(draws, None)
    check_size(design, draws, kept, len(design.rows), "Fit again with fewer draws.")
    observed = design.rows.response_matrix()
    values = np.empty((*draws.shape, len(observed)))
    for block in blocks(design, draws, kept):
        errors = observed - fitted_means(design, draws, block)
        values[:, block] = log_densities(design.errors, draws, block, errors)
    values -= ~np.isnan(observed) @ np.log(design.scales)
    return label(values, "y", row=row_labels(design)).copy(data=values)


def shrunken_estimates(design: Design, draws: Draws, count: int | None, rng: Seed) -> xr.DataArray:
    if design.errors.is_proportional:
        raise MmanovaError(
            "Without `known_error`, a row's true value is the one observed. For the rows' means, "
            "use `fit.predict(error=False)`."
        )
    kept, generator = thinning(draws, count), generator_from(rng)
    check_size(design, draws, kept, len(design.rows), "Lower `draws`.")
    observed, parts = design.rows.response_matrix(), []
    for block in blocks(design, draws, kept):
        means = fitted_means(design, draws, block)
        parts.append(
            means + residual_parts(design.errors, draws, block, observed - means, generator)
        )
    values = design.as_given(np.concatenate(parts, axis=1))
    array = label(values, "estimate", row=row_labels(design), response=design.responses)
    return array.copy(data=values).assign_coords(draw=np.arange(kept.stop)[kept])


def paired_errors(
    design: Design, draws: Draws, count: int | None, rng: Seed
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Blocks of means, realised errors and replicated errors, in the user's units.

    Each is (sample, row, response). Both kinds of error are NaN where the table is.
    """
    generator = generator_from(rng)
    observed = design.rows.response_matrix()
    for block in blocks(design, draws, thinning(draws, count)):
        means = fitted_means(design, draws, block)
        replicated = draw_errors(design.errors, draws, block, generator)
        means, replicated = (each.reshape(-1, *observed.shape) for each in (means, replicated))
        replicated[:, np.isnan(observed)] = np.nan
        yield design.as_given(means), (observed - means) * design.scales, replicated * design.scales


def _spread_between(squares: Floats, present: Floats, codes: Integers) -> Floats:
    """The standard deviation, over rows, of the mean square in each row's level."""
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    counts = (members @ present)[:, None]
    by_row = np.moveaxis(squares, 1, 0)
    sums = (members @ by_row.reshape(len(codes), -1)).reshape(-1, *by_row.shape[1:])
    return np.sqrt(((sums - counts) ** 2 / np.maximum(counts, 1)).sum(axis=0) / counts.sum(axis=0))


def _error_statistics(
    design: Design, series: Mapping[str, Series], means: Floats, errors: Floats
) -> dict[str, Floats]:
    """Features of the errors that no parameter of the model can absorb."""
    present = ~np.isnan(errors[0]) * 1.0
    counts = present.sum(axis=0)
    serial = {
        SERIAL + name: each.correlations(errors.swapaxes(0, 1)) for name, each in series.items()
    }
    errors = np.nan_to_num(errors)
    # Cochran's Q over the rows. A residual would take up any size.
    known = np.einsum("nii->ni", design.errors.known) * design.scales**2
    size = {} if design.has_residual else {SIZE: (errors**2 / known).sum(axis=1) / counts}
    scaled = errors / np.sqrt((errors**2).sum(axis=1, keepdims=True) / counts)
    squares = scaled**2
    centred = (means - (means * present).sum(axis=1, keepdims=True) / counts) * present
    spread = np.maximum(np.sqrt((centred**2).sum(axis=1) / counts), np.finfo(float).tiny)
    statistics = {
        "skewness": (squares * scaled).sum(axis=1) / counts,
        "kurtosis": (squares**2).sum(axis=1) / counts,
        "largest error": np.abs(scaled).max(axis=1),
    }
    if len(design.terms) > 1:
        statistics["spread with the mean"] = (centred * squares).sum(axis=1) / counts / spread
    for name, codes in design.rows.codes.items():
        statistics[UNEQUAL + name] = _spread_between(squares, present, codes)
    return size | statistics | serial


def _own_statistic(statistic: Statistic, tables: Floats) -> dict[str, Floats]:
    values = np.array([statistic(table) for table in tables], dtype=float)
    if values.shape[1:] not in ((), tables.shape[2:]) or np.isnan(values).any():
        raise MmanovaError(
            "The statistic must turn a (row, response) array into one number, or one for each "
            "response, and never NaN. Missing values are NaN: try `np.nanmax(y, axis=0)`."
        )
    return {criterion_name(statistic): values}


def predictive_check(
    design: Design, draws: Draws, statistic: Statistic | None, count: int | None, rng: Seed
) -> pd.DataFrame:
    table = design.as_given(design.rows.response_matrix()[None])
    realised, replicated, series = [], [], series_of(design)
    for means, errors, new_errors in paired_errors(design, draws, count, rng):
        if statistic is None:
            realised.append(_error_statistics(design, series, means, errors))
            replicated.append(_error_statistics(design, series, means, new_errors))
        else:
            replicated.append(_own_statistic(statistic, means + new_errors))
    realised = realised if statistic is None else [_own_statistic(statistic, table)]
    lines: dict[tuple[str, str], Floats] = {}
    for name in replicated[0]:
        seen, expected = (
            np.concatenate([block[name] for block in blocks]) for blocks in (realised, replicated)
        )
        above = ((expected > seen) + (expected == seen) / 2).mean(axis=0)
        points = quantiles(expected[None], (0.025, 0.5, 0.975)).T
        columns = np.column_stack([np.median(seen, axis=0), *points, above])
        responses = design.responses if expected.ndim > 1 else ("all",)
        lines |= {(name, each): line for each, line in zip(responses, columns, strict=True)}
    index = pd.MultiIndex.from_tuples(lines, names=["statistic", "response"])
    names = ["observed", "q2.5", "q50", "q97.5", "p"]
    return annotated(
        pd.DataFrame(list(lines.values()), index, names),
        [READING, *_size_hints(lines), *_spread_hints(design, lines), *_serial_hints(lines)],
    )


def _size_hints(lines: dict[tuple[str, str], Floats]) -> list[str]:
    chances = {key[1]: line[-1] for key, line in lines.items() if key[0] == SIZE}
    found = [name for name, p in chances.items() if p * len(chances) < FALSE_ALARM]
    hint = (
        f"The errors of {listing(found)} are larger than the known ones allow, so the intervals "
        "are too narrow. Keep the residual, which is the heterogeneity."
    )
    return [hint] * bool(found)


def _serial_hints(lines: dict[tuple[str, str], Floats]) -> list[str]:
    chances = {key: line[-1] for key, line in lines.items() if key[0].startswith(SERIAL)}
    found = [name for (name, _), p in chances.items() if p * len(chances) < FALSE_ALARM]
    return [
        f"The errors are autocorrelated along `{column}`. {serial_advice(column)}"
        for column in dict.fromkeys(each.removeprefix(SERIAL) for each in found)
    ]


def _spread_hints(design: Design, lines: dict[tuple[str, str], Floats]) -> list[str]:
    chances = {key: line[-1] for key, line in lines.items() if key[0].startswith(UNEQUAL)}
    if not design.has_residual or min(chances.values(), default=1) * len(chances) >= FALSE_ALARM:
        return []
    # Once some spread is unequal, a coarser factor with weaker evidence may be its cause.
    found = [name for (name, _), p in chances.items() if p < 0.025]
    return [
        f'The errors\' spread differs by `{name}`. residual_by="{name}" gives each of its levels a '
        "residual covariance."
        for name in dict.fromkeys(each.removeprefix(UNEQUAL) for each in found)
        if name not in design.errors.grouping_columns
    ]

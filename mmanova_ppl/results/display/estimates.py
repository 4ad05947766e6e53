"""Labelled draws as a table, with a column for each response."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from mmanova_ppl.design.design import Design
from mmanova_ppl.results.coefficients import coefficients
from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.frames import label_text, notes_of
from mmanova_ppl.results.display.wording import INTERVAL_KEY, TextTable
from mmanova_ppl.results.marks import annotated, marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.grid import covariate_columns
from mmanova_ppl.results.predict.new_rows import fitted_column
from mmanova_ppl.results.summarize import summarize
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing

# Past this many fixed levels, their coefficients take too long for a display to work out unasked.
MOST_FIXED_LEVELS = 1_000


def draws_table(
    title: str,
    draws: xr.DataArray,
    call: str,
    *,
    most_responses: int,
    most_rows: int,
    show: Callable[[Floats], str] = wording.estimate,
    signed: bool = False,
) -> TextTable:
    """The intervals of (chain, draw, *labels, response), naming the `call` for any left out.

    Args:
        signed: With one response, add each row's standard deviation and chance of being positive.
    """
    dims = [str(dim) for dim in draws.dims[2:-1]]
    responses = [str(name) for name in draws["response"].to_numpy()]
    count, shown = prod(draws.shape[2:-1]), responses[:most_responses]
    values = draws.to_numpy()[..., : len(shown)].reshape(*draws.shape[:2], count, len(shown))
    values = values[:, :, :most_rows]
    labels = islice(product(*(map(label_text, draws.indexes[dim]) for dim in dims)), most_rows)
    rows = [[*own, *map(show, each)] for own, each in zip(labels, quantiles(values), strict=True)]
    if "absent" in draws.coords:
        for row, column in np.argwhere(draws["absent"].to_numpy()[:most_rows, : len(shown)]):
            rows[row][len(dims) + column] = wording.ABSENT
    extra = ["sd", "P(> 0)"] * (signed and not responses[1:])
    for place, row in enumerate(rows if extra else []):
        own = values[:, :, place]
        cells = [wording.number(own.std()), wording.percent((own > 0).mean())]
        row += ["", ""] if row[-1] == wording.NOT_ESTIMABLE else cells
    return TextTable(
        title=f"{title}: {INTERVAL_KEY}",
        header=[*dims, *shown, *extra],
        rows=rows,
        align="<" * (len(dims) + len(shown)) + ">" * len(extra),
        notes=[
            *notes_of(draws),
            *wording.the_rest(len(rows), count, "rows", call),
            *wording.the_rest(len(shown), len(responses), "responses", call),
        ],
        stubs=len(dims),
        by_response=True,
    )


def _far_from_zero(design: Design) -> list[str]:
    """The covariates for which zero is further from the table's values than their range is wide."""
    far, variables = [], [v for each in design.covariates.values() for v in each.variables]
    plain = {each.column for each in variables if each.form in ("plain", "power")}
    for column in (each for each in covariate_columns(design) if each in plain):
        with suppress(MmanovaError):
            values = fitted_column(design, column)
            far += [column] * bool(abs(values).min() > values.max() - values.min())
    return far


def coefficient_table(fit: Posterior, most_responses: int, most_rows: int) -> TextTable:
    design, call = fit.design, "fit.coefficients()"
    if (count := sum(term.n_levels for term in design.terms if term.flat)) > MOST_FIXED_LEVELS:
        raise MmanovaError(f"The fixed terms have {count:,} levels. `{call}` has the coefficients.")
    table = draws_table(
        "Coefficients",
        coefficients(fit),
        call,
        signed=True,
        most_responses=most_responses,
        most_rows=most_rows,
    )
    key = "They are the population's, coded as in R" + ", with covariates at zero" * bool(
        covariate_columns(design) or design.rows.matrices
    )
    if far := _far_from_zero(design):
        key += f", which is far from the table's {listing(far)}. `fit.means(at=)` and "
        key += "`fit.slopes` give the mean and the slope at any value"
    marks = marks_of(fit, "super")
    if marked := [
        name for name, mark in marks.items() if mark.prior_signs and name in design.sources
    ]:
        key += f". The intervals include the spread of {listing(marked)}, which the prior affects"
    return replace(table, notes=[f"{key}.", *table.notes])


def missing_values(imputed: xr.DataArray) -> pd.DataFrame:
    """The summary of `fit.imputed()`, for the responses that the table lacks."""
    gaps = imputed.isel(row=imputed["missing"].any("response"))
    return annotated(summarize(gaps)[gaps["missing"].to_numpy().ravel()], notes_of(imputed))

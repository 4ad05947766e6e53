"""The report's sections on where the means lie: coefficients, means, differences and levels."""

from math import comb
from typing import Any

import numpy as np

from mmanova_ppl.design.records import Term
from mmanova_ppl.results.display import overview, wording
from mmanova_ppl.results.display.choices import compared_terms
from mmanova_ppl.results.display.estimates import coefficient_table, draws_table, missing_values
from mmanova_ppl.results.display.frames import frame_table
from mmanova_ppl.results.display.items import (
    MOST_TABLED_RESPONSES,
    MOST_TABLED_ROWS,
    Items,
    picture,
    table,
)
from mmanova_ppl.results.display.wording import TextTable
from mmanova_ppl.results.labels import is_shown
from mmanova_ppl.results.levels import labelled_levels
from mmanova_ppl.results.marks import annotated
from mmanova_ppl.results.plots.levels import MOST_LABELLED, plot_levels
from mmanova_ppl.results.plots.means import MOST_SERIES, plot_curve, plot_means
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict import means
from mmanova_ppl.results.predict.grid import covariate_columns
from mmanova_ppl.results.predict.imputation import imputed
from mmanova_ppl.results.r_squared import r_squared
from mmanova_ppl.support.errors import listing

# Past these sizes a figure or a table would take far longer than the fit.
MOST_RANKED_LEVELS = 5_000
MOST_CURVES = 6
MOST_IMPUTED_CELLS = 20_000
IMPUTED_DRAWS = 1_000
SIZES: dict[str, Any] = {"most_responses": MOST_TABLED_RESPONSES, "most_rows": MOST_TABLED_ROWS}


def _r_squared_table(fit: Posterior) -> TextTable:
    found = r_squared(fit)
    draws = found.to_dataarray("R²").transpose("chain", "draw", ...).assign_attrs(found.attrs)
    title = "R² of the fixed terms (marginal), and of all terms (conditional)"
    return draws_table(title, draws, "fit.r_squared()", show=wording.proportion, **SIZES)


def _curve_factor(fit: Posterior, column: str) -> str | None:
    """The first compared factor that has its own slopes on this column, and few levels."""
    design = fit.design
    compared = [term.factors for term in compared_terms(design) if term.n_levels <= MOST_SERIES]
    for term in design.terms:
        on_column = term.covariate and column in design.covariates[term.covariate].sources
        if on_column and len(term.factors) == 1 and term.factors in compared:
            return term.factors[0]
    return None


def _slope_table(fit: Posterior, column: str, by: str | None) -> TextTable:
    draws = means.slopes(fit, column, by or (), None)
    draws = draws if by else draws.expand_dims({"covariate": [column]}, axis=2)
    call = f"fit.slopes({column!r})"
    return draws_table(f"Slope along `{column}`", draws, call, signed=True, **SIZES)


def coefficient_section(fit: Posterior) -> Items:
    yield from table(coefficient_table, fit, MOST_TABLED_RESPONSES, MOST_TABLED_ROWS)
    yield from table(_r_squared_table, fit)
    columns, responses = covariate_columns(fit.design), overview.plotted_responses(fit.design)
    for column in columns[:MOST_CURVES]:
        by = _curve_factor(fit, column)
        # The rows are the table's own, so the curve that passes through them is too.
        population = "finite" if overview.has_levels(fit) else "super"
        caption = f"The fitted curve along `{column}`, over the rows."
        options = {"by": by, "population": population, "responses": responses}
        yield from picture(caption, plot_curve, fit, column, **options)
        yield from table(_slope_table, fit, column, by, folded=f"The slope along `{column}`")
    if others := columns[MOST_CURVES:]:
        yield f"`fit.plot_curve` draws the curves along {listing(others)}."


def _means_table(fit: Posterior, term: Term) -> TextTable:
    draws = means.means(fit, term.factors, None, "super" if term.flat else "finite")
    return draws_table(f"Means by `{term.name}`", draws, f"fit.means({term.name!r})", **SIZES)


def _difference_table(fit: Posterior, term: Term) -> TextTable:
    draws, call = means.differences(fit, term.factors, (), None), f"fit.differences({term.name!r})"
    return draws_table(f"Differences of `{term.name}`", draws, call, signed=True, **SIZES)


def mean_section(fit: Posterior) -> Items:
    responses = overview.plotted_responses(fit.design)
    for term in compared_terms(fit.design):
        name = f"`{term.name}`"
        if term.n_levels > MOST_LABELLED:
            yield f"{name} has {term.n_levels:,} levels. `fit.means({term.name!r})` has them."
            continue
        options = {"population": "super" if term.flat else "finite", "responses": responses}
        yield from picture(f"Marginal means by {name}.", plot_means, fit, term.factors, **options)
        yield from table(_means_table, fit, term, folded=f"Means by {name}, as numbers")
        if not term.factors[1:] and comb(term.n_levels, 2) <= MOST_TABLED_ROWS:
            folded = f"Differences of {name}" * (term.n_levels > 4)
            yield from table(_difference_table, fit, term, folded=folded)


def _level_table(fit: Posterior, term: Term) -> TextTable:
    draws = labelled_levels(fit, term.name, None, None)
    return draws_table(f"Levels of `{term.name}`", draws, f"fit.levels({term.name!r})", **SIZES)


def _imputed_table(fit: Posterior) -> TextTable:
    found = missing_values(imputed(fit, IMPUTED_DRAWS, 0))
    rest = wording.the_rest(MOST_TABLED_ROWS, len(found), "values", "fit.imputed()")
    shown = annotated(found[:MOST_TABLED_ROWS].drop(columns="p_positive"), rest)
    return frame_table(
        "Each missing response, given its row's others. Rows count from zero.", shown
    )


def level_section(fit: Posterior) -> Items:
    design, responses = fit.design, overview.plotted_responses(fit.design)
    terms = [term for term in design.terms if term.factors and term.df]
    if lost := [term.name for term in terms if term.name not in fit.draws.levels]:
        yield f"The levels of {listing(lost)} were not kept. Fit again with `levels=True`."
    for term in (each for each in terms if each.name not in lost):
        name, count = f"`{term.name}`", int(is_shown(term).sum())
        if count > MOST_RANKED_LEVELS:
            yield f"{name} has {count:,} levels. `fit.level_summary({term.name!r})` has them."
            continue
        yield from picture(f"Levels of {name}.", plot_levels, fit, term.name, responses=responses)
        if count <= MOST_TABLED_ROWS:
            yield from table(_level_table, fit, term, folded=f"Levels of {name}, as numbers")
    if not lost and any(np.isnan(column).any() for column in design.rows.responses):
        if len(design.rows) * len(design.responses) > MOST_IMPUTED_CELLS:
            yield "`fit.imputed()` gives each missing response, given its row's others."
        else:
            yield from table(_imputed_table, fit, folded="Missing responses, imputed")

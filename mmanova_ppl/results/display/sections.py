"""The sections of the report, in the order in which a reader needs them."""

from collections.abc import Callable

import pandas as pd

from mmanova_ppl.results.anova import anova
from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.display import effects, overview, sizes, spreads, wording
from mmanova_ppl.results.display.frames import frame_table
from mmanova_ppl.results.display.items import (
    MOST_TABLED_RESPONSES,
    Folded,
    Items,
    picture,
    table,
)
from mmanova_ppl.results.display.methods import methods_paragraph
from mmanova_ppl.results.display.wording import TextTable
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.plots.correlations import plot_correlations
from mmanova_ppl.results.plots.ellipses import plot_ellipses
from mmanova_ppl.results.plots.intervals import plot_intervals
from mmanova_ppl.results.plots.rows import plot_predictive_check
from mmanova_ppl.results.plots.shares import plot_shares, plot_variances
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.summary import REPORTED, convergence, summary
from mmanova_ppl.support.notes import Severity

# Past this size the figure of the errors would take far longer than the fit.
MOST_CHECKED_VALUES = 200_000


def _criterion_table(
    fit: Posterior, title: str, frame: pd.DataFrame, formats: list[Callable[[float], str]]
) -> TextTable:
    """A frame by population, batch and criterion. One response has one criterion, its variance."""
    marks = {population: marks_of(fit, population) for population in POPULATIONS}
    several, rows = bool(fit.design.responses[1:]), []
    for (population, batch, criterion), values in zip(frame.index, frame.to_numpy(), strict=True):
        mark = marks.get(population, {}).get(batch)
        if mark and not several and criterion != "trace":
            continue
        if mark and mark.singular and "determinant" in criterion:
            cells = ["singular", *[""] * (len(values) - 1)]
        else:
            cells = [show(value) for show, value in zip(formats, values, strict=True)]
        name = "variance" if mark and not several else criterion
        rows.append([f"{batch} {mark.signs if mark else ''}".rstrip(), population, name, *cells])
    return TextTable(
        title=title,
        header=["batch", "population", "criterion", *frame.columns],
        rows=rows,
        align="<<<" + ">" * len(formats),
        notes=frame.attrs["notes"],
    )


def _anova_table(fit: Posterior) -> TextTable:
    return frame_table("Sums of squares and F tests, which use no prior", anova(fit.design))


def _sizes(fit: Posterior) -> Items:
    design, several = fit.design, bool(fit.design.responses[1:])
    yield from table(sizes.source_table, fit)
    caption = "Thin lines are 95% intervals, thick lines are 50% intervals, and ticks are medians."
    caption += several * (
        " The determinant is the joint spread of the responses, and total variance is the "
        "variance of their sum."
    )
    yield from picture(caption, plot_intervals, fit, REPORTED if several else "trace")
    points, title = summary(fit), "Posterior quantiles. A slope's are per unit of its covariate."
    content = _criterion_table(fit, title, points, [wording.number] * points.shape[1])
    if content.rows:
        yield Folded(summary="All quantiles", content=content)
    if several:
        caption = "Each source's share of each response's variance. Common slopes are included."
        yield from picture(caption, plot_shares, fit)
    yield from table(sizes.share_intervals, fit, MOST_TABLED_RESPONSES, folded="Shares as numbers")
    if design.is_orthogonal and len(design.responses) <= MOST_TABLED_RESPONSES:
        yield from table(_anova_table, fit, folded="The classical analysis of variance")
    slopes = [design.covariates[t.covariate] for t in design.terms if t.factors and t.covariate]
    slopes = [each for each in slopes if each.sources]
    if slopes and not design.rows.matrices:
        yield from picture(
            "Variances and shares at each value of the covariate. A factor's levels and slopes "
            "count as one source.",
            plot_variances,
            fit,
            slopes[0].sources[0],
            responses=overview.plotted_responses(design),
        )


def _spreads(fit: Posterior) -> Items:
    count, most = len(fit.design.responses), MOST_TABLED_RESPONSES
    yield from table(spreads.deviation_table, fit, most)
    if count > 1:
        yield from table(spreads.variance_table, fit, most, folded="Variances")
        if count <= overview.MOST_RESPONSES:
            yield from table(spreads.correlation_table, fit, count)
        yield from picture("Correlations between the responses.", plot_correlations, fit)
    yield from table(spreads.slope_correlation_table, fit, most)
    yield from table(spreads.intraclass_table, fit, most)
    yield from table(spreads.intraclass_table, fit, most, False, folded="Intraclass correlations")
    if count > 1:
        yield from picture(
            "The shape of each source: ellipses of one standard deviation, for three draws in "
            "order of determinant. A tilt means that the two directions vary together.",
            plot_ellipses,
            fit,
        )


def _notes(fit: Posterior) -> Items:
    notes = overview.notes_by_severity(fit)
    if cautions := notes[Severity.CAUTION]:
        yield cautions
    if routine := notes[Severity.ROUTINE]:
        yield from ("Routine facts, for the record:", routine)


def _design(fit: Posterior) -> Items:
    terms = fit.design.table()
    yield f"{wording.design_sentence(fit)}."
    yield TextTable(
        title="Terms. A flat term has no superpopulation.",
        header=["term", *terms.columns],
        rows=[
            [name, kind, f"{levels:,}", f"{df:,}", f"{replication:,.6g}"]
            for name, kind, levels, df, replication in terms.itertuples()
        ],
        align="<<>>>",
    )
    yield list(fit.design.obstacles)


def _diagnostics(fit: Posterior) -> Items:
    design, whole = fit.design, "{:,.0f}".format
    yield f"Engine: {wording.engine_sentence(fit)}."
    if overview.has_levels(fit) and len(design.rows) * len(design.responses) <= MOST_CHECKED_VALUES:
        caption = "Points that leave the band for long show errors that are not normal."
        yield from picture(caption, plot_predictive_check, fit, rng=0)
    title = "R-hat should be below 1.01, and effective sizes above 400."
    content = _criterion_table(fit, title, convergence(fit), ["{:.3f}".format, whole, whole])
    if content.rows:
        yield Folded(summary="R-hat and effective sample sizes", content=content)


def _methods(fit: Posterior) -> Items:
    yield methods_paragraph(fit)


SECTIONS: dict[str, Callable[[Posterior], Items]] = {
    "Size of each source": _sizes,
    "By response": _spreads,
    "Coefficients": effects.coefficient_section,
    "Means and differences": effects.mean_section,
    "Levels": effects.level_section,
    "Notes": _notes,
    "Design": _design,
    "Diagnostics": _diagnostics,
    "Methods": _methods,
}

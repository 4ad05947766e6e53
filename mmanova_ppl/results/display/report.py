"""A folder with the summary, the saved fit and one self-contained page."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.export import to_csv
from mmanova_ppl.results.display.markup import TextTable, render
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.plots.ellipses import plot_ellipses
from mmanova_ppl.results.plots.intervals import plot_intervals
from mmanova_ppl.results.plots.levels import plot_levels
from mmanova_ppl.results.plots.rows import plot_predictive_check
from mmanova_ppl.results.plots.shares import plot_shares
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.storage.file_format import write_fit
from mmanova_ppl.results.storage.writing import Content, write_folder
from mmanova_ppl.results.summary import REPORTED, convergence, shares, summary
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.version import __version__

# Past these sizes a figure would take far longer than the fit, and be too dense to read.
MOST_CHECKED_VALUES = 200_000
MOST_PLOTTED_LEVELS = 5_000
# Text stays text, so that the browser supplies any script's letters.
SVG_OPTIONS: Any = {"svg.fonttype": "none", "svg.hashsalt": "mmanova", "text.usetex": False}


def _image(draw: Callable[..., Any]) -> str:
    figure, out = Figure(), io.BytesIO()
    with matplotlib.rc_context(SVG_OPTIONS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(ax=figure)
        figure.savefig(out, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(out.getvalue()).decode()}"


def _plots(fit: Posterior) -> dict[str, Callable[..., Any]]:
    """The figures that suit this fit."""
    design, several = fit.design, len(fit.design.responses) > 1
    plots: dict[str, Callable[..., Any]] = {
        "intervals": partial(plot_intervals, fit, REPORTED if several else "trace"),
        "shares": partial(plot_shares, fit),
    }
    if several:
        plots["ellipses"] = partial(plot_ellipses, fit)
    slopes = [design.covariates[t.covariate] for t in design.terms if t.factors and t.covariate]
    if slopes and not design.rows.matrices:
        plots["along"] = partial(plot_shares, fit, along=slopes[0].variables[0].column)
    if all(term.name in fit.draws.levels for term in design.terms):
        ranked = [design.sources.get(name, ()) for name in wording.ranked_traces(fit)]
        terms = [source[0] for source in ranked if len(source) == 1]
        if terms and terms[0].n_levels <= MOST_PLOTTED_LEVELS:
            plots["levels"] = partial(plot_levels, fit, terms[0].name)
        if len(design.rows) * len(design.responses) <= MOST_CHECKED_VALUES:
            plots["check"] = partial(plot_predictive_check, fit, rng=0)
    return plots


def _marked_table(
    fit: Posterior, frame: pd.DataFrame, formats: list[Callable[[float], str]]
) -> TextTable:
    marks = {population: marks_of(fit, population) for population in ("super", "finite")}
    rows = []
    for (population, batch, criterion), values in zip(frame.index, frame.to_numpy(), strict=True):
        mark = marks.get(population, {}).get(batch)
        if mark and mark.singular and "determinant" in criterion:
            cells = ["singular", *[""] * (len(values) - 1)]
        else:
            cells = [show(value) for show, value in zip(formats, values, strict=True)]
        rows.append(
            [f"{batch} {mark.signs if mark else ''}".rstrip(), population, criterion, *cells]
        )
    header = ["batch", "population", "criterion", *frame.columns]
    return TextTable(header, rows, "<<<" + ">" * len(formats))


def _share_table(fit: Posterior) -> TextTable:
    responses, table = fit.design.responses, 100 * shares(fit)
    cells = ["{2:.1f} ({0:.1f} to {4:.1f})".format(*points) for points in table.to_numpy()]
    rows = [
        [table.index[start][0], *cells[start : start + len(responses)]]
        for start in range(0, len(cells), len(responses))
    ]
    return TextTable(["term", *responses], rows, "<" + ">" * len(responses))


def _design_table(fit: Posterior) -> TextTable:
    table = fit.design.table()
    rows = [
        [name, kind, f"{levels:,}", f"{df:,}", f"{replication:,.6g}"]
        for name, kind, levels, df, replication in table.itertuples()
    ]
    return TextTable(["term", *table.columns], rows, "<<>>>")


def page(fit: Posterior) -> str:
    """The report as one HTML document, with no script and nothing to fetch."""
    figures, left_out = {}, []
    for name, draw in _plots(fit).items():
        try:
            figures[name] = _image(draw)
        except MmanovaError as reason:
            left_out.append(f"A figure is left out. {reason}")
    points, whole = summary(fit), "{:,.0f}".format
    tables = {
        "summary": _marked_table(fit, points, [wording.number] * points.shape[1]),
        "diagnostics": _marked_table(fit, convergence(fit), ["{:.3f}".format, whole, whole]),
        "design": _design_table(fit),
    }
    if "shares" in figures and len(fit.design.responses) <= wording.MOST_SHARE_COLUMNS:
        tables["shares"] = _share_table(fit)
    return render(
        "report.html",
        fit,
        figures=figures,
        tables=tables,
        left_out=list(dict.fromkeys(left_out)),
        summary_notes=points.attrs["notes"],
        obstacles=fit.design.obstacles,
        seed=fit.settings.get("seed"),
        version=__version__,
    )


def write_report(fit: Posterior, directory: str | os.PathLike[str]) -> Path:
    """Write fit.nc, summary.csv and report.html, all or none, and return the page's path."""
    files: dict[str, Content] = {
        "fit.nc": partial(write_fit, fit),
        "summary.csv": to_csv(fit),
        "report.html": page(fit) + "\n",
    }
    return write_folder(directory, files) / "report.html"

"""The sentences and numbers that the printed table and the page share."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.arrays import matrices
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.criteria import POPULATIONS, quantiles
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import (
    PRIOR_SIGN,
    SINGULAR_SIGN,
    inflation_legend,
    marks_of,
)
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.reliability import intraclass
from mmanova_ppl.results.sources import (
    as_shares,
    contributed_traces,
    contribution_scales,
    contributions,
)
from mmanova_ppl.results.summary import convergence
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, counted, listing

SLOPE_SIGN = "^"
SOURCE_HEADER = ("source", "levels", "df", "finite population", "superpopulation")
NOT_CONVERGED = "NOT CONVERGED: do not rely on these numbers. Fit again with more draws."
POPULATION_GUIDE = (
    "The trace is the sum of the responses' variances. The finite population is the levels in "
    "the table; the superpopulation is all levels that could have been."
)
MOST_SHARE_COLUMNS = 9


def number(value: float, beside: float = 0.0, extra: int = 0) -> str:
    """Three digits, or two where that lines it up with the larger number `beside`."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    exponent = int(f"{value:.2e}".partition("e")[2])
    if not -4 <= exponent < 6:
        return f"{value:.2e}"
    digits = extra + (2 if abs(beside) >= 10.0 ** (exponent + 1) else 3)
    return f"{value:,.{max(digits - 1 - exponent, 0)}f}"


def interval(points: Floats, beside: float = 0.0) -> str:
    """The median and 95% interval of five quantiles, with digits enough to tell them apart."""
    for extra in range(3):
        low, middle, high = (number(value, beside, extra) for value in points[::2])
        if low != middle != high:
            break
    return f"{middle} ({low} to {high})"


def percent(share: float) -> str:
    if share < 0.01:
        return "<1%"
    return ">99%" if share > 0.99 else f"{share:.0%}"


@dataclass(frozen=True)
class TextTable:
    """Cells as text. `align` has a `<` or a `>` for each column."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str

    @property
    def sides(self) -> list[str]:
        return ["left" if side == "<" else "right" for side in self.align]


@dataclass(frozen=True)
class Source:
    """One line of the table of sources, as text."""

    name: str
    levels: str
    df: str
    finite: str
    superpopulation: str


def _groups(design: Design) -> list[str]:
    return [name for name in design.residual.groups if name != RESIDUAL]


def ranked_traces(fit: Posterior) -> dict[str, Floats]:
    """Finite-population contributions, largest first. The residual's groups count as one."""
    traces = contributed_traces(fit.design, fit.draws, "finite")
    names = [name for name in traces if name not in _groups(fit.design)]
    return {name: traces[name] for name in sorted(names, key=lambda n: -np.median(traces[n]))}


def ranked_names(fit: Posterior) -> list[str]:
    """Every batch, largest first. One with a single level has no finite population, and is last."""
    names = list(ranked_traces(fit))
    after = names.index(RESIDUAL) + 1
    names[after:after] = _groups(fit.design)
    return list(dict.fromkeys([*names, *reported(fit.design, fit.draws, "super").names]))


def shown_as_contributions(design: Design) -> set[str]:
    """The sources that are shown as their contributions."""
    slopes = {term.source for term in design.terms if term.factors and term.covariate}
    return slopes | set(contribution_scales(design))


def contribution_notes(names: Collection[str], design: Design) -> list[str]:
    """What the sign on these sources means."""
    weighted = {RESIDUAL, *design.residual.groups}
    notes = {
        "A slope's contribution: its covariance times the covariate's mean square.": (
            set(names) - weighted
        ),
        "The residual's contribution: its covariance times the mean of 1 / weight.": (
            set(names) & weighted
        ),
    }
    return [f"{SLOPE_SIGN} {note}" for note, marked in notes.items() if marked]


def sources(fit: Posterior) -> list[Source]:
    design, scaled = fit.design, shown_as_contributions(fit.design)
    traces = {each: contributed_traces(design, fit.draws, each) for each in POPULATIONS}
    marks = {population: marks_of(fit, population) for population in POPULATIONS}
    largest = max(float(np.median(values)) for values in traces["finite"].values())
    sizes = {
        name: (f"{terms[0].n_observed:,}", f"{sum(term.df for term in terms):,}")
        for name, terms in design.sources.items()
    }
    for name, share in zip(design.residual.groups, design.residual.group_shares, strict=True):
        sizes[name] = (f"{share * len(design.rows):,.0f}", "")
    sizes[RESIDUAL] = (f"{len(design.rows):,}", f"{design.residual_df:,}")

    def cell(population: str, name: str) -> str:
        if name not in traces[population]:
            return "fixed" if population == "super" else "one level"
        signs = SLOPE_SIGN * (name in scaled) + marks[population][name].signs
        return f"{interval(quantiles(traces[population][name]), largest)} {signs}".rstrip()

    return [Source(n, *sizes[n], cell("finite", n), cell("super", n)) for n in ranked_names(fit)]


def footnotes(fit: Posterior) -> list[str]:
    """What the signs in the table of sources mean."""
    notes = contribution_notes(shown_as_contributions(fit.design), fit.design)
    marks = [mark for population in POPULATIONS for mark in marks_of(fit, population).values()]
    if resting := [mark.batch for mark in marks if mark.prior_dependent and not mark.unknown]:
        names = listing(resting, len(resting))
        notes.append(f"{PRIOR_SIGN} Rests on the prior, for want of levels: {names}.")
    notes += dict.fromkeys(
        f"{PRIOR_SIGN} `{mark.batch}` rests on the prior for {mark.unknown}."
        for mark in marks
        if mark.unknown
    )
    notes += inflation_legend(marks)
    singular = dict.fromkeys(f"`{m.batch}` is {m.singular_text}" for m in marks if m.singular)
    if singular:
        notes.append(f"{SINGULAR_SIGN} The determinant is zero: {'; '.join(singular)}.")
    return notes + unit_notes(fit.design)


def _coefficient(points: Floats) -> str:
    return "{2:.2f} ({0:.2f} to {4:.2f})".format(*points)


def further_tables(fit: Posterior) -> dict[str, TextTable]:
    """Correlations of intercepts with slopes, and heritabilities, where the model has them."""
    design, tables = fit.design, {}
    if len(design.responses) > MOST_SHARE_COLUMNS:
        return {}
    rows: list[tuple[str, ...]] = []
    for a, b in (pair for block in design.blocks for pair in combinations(block.terms, 2)):
        values = matrices(fit, "correlation", "super", (a.name, b.name), None).to_numpy()
        points = quantiles(np.einsum("...ii->...i", values))
        rows += [
            (a.name, b.name, response, _coefficient(own))
            for response, own in zip(design.responses, points, strict=True)
        ]
    if rows:
        header = ("between", "and", "response", "superpopulation")
        title = "Correlations of intercepts and slopes: median (95% interval)"
        tables[title] = TextTable(header, rows, "<<<<")
    rows = []
    for name in dict.fromkeys(t.source for t in design.batches if t.relationship is not None):
        with suppress(MmanovaError):
            points = quantiles(intraclass(fit, name).to_numpy())
            cells = zip(design.responses, map(_coefficient, points), strict=True)
            rows += [(name, *cell) for cell in cells]
    if rows:
        title = "Heritability, or intraclass correlation: median (95% interval)"
        tables[title] = TextTable(("batch", "response", "superpopulation"), rows, "<<<")
    return tables


def share_cells(fit: Posterior) -> dict[str, list[str]]:
    """Each term's median share of each response, or nothing if responses are too many."""
    if len(fit.design.responses) > MOST_SHARE_COLUMNS:
        return {}
    parts = contributions(fit.design, fit.draws, "finite")
    medians = np.median(as_shares(parts), axis=(0, 1))
    rows = sorted(zip(parts, medians, strict=True), key=lambda row: -row[1].mean())
    # One variance that rests on the prior moves every share of that response.
    resting = {each.responses[0] for each in fit.design.unidentified if each.part == "variance"}
    signs = [f" {PRIOR_SIGN}" * (response in resting) for response in fit.design.responses]
    return {
        name: [percent(share) + sign for share, sign in zip(shares, signs, strict=True)]
        for name, shares in rows
    }


def design_sentence(fit: Posterior) -> str:
    design = fit.design
    size = f"{counted(len(design.rows), 'row')}, {counted(len(design.responses), 'response')}"
    factors = [f"{name} {codes.max() + 1:,}" for name, codes in design.rows.codes.items()]
    levels = f"; levels: {', '.join(factors)}" if factors else ""
    return f"{size}{levels}; {design.balance}"


def engine_sentence(fit: Posterior) -> str:
    chains, length = fit.draws.shape
    titles = {"analytic": "analytic (closed form)", "gibbs": "gibbs (without PyMC)"}
    start = f"{titles.get(fit.draws.engine, fit.draws.engine)}, {fit.draws.sampler} sampler"
    if backend := fit.draws.diagnostics.backend:
        start += f" on the {backend} back end"
    if fit.draws.sampler == "exact" and not fit.draws.hyperparameters:
        return f"{start}, {counted(chains * length, 'independent draw')}"
    text = f"{start}, {counted(chains * length, 'draw')} in {counted(chains, 'chain')}"
    table = convergence(fit).dropna()
    if len(table):
        text += f"; largest R-hat {table['r_hat'].max():.3f}"
        text += f", smallest bulk ESS {table['ess_bulk'].min():,.0f}"
    if fit.draws.sampler != "gibbs" and "diverging" in fit.draws.sample_stats:
        text += f", {counted(int(fit.draws.sample_stats['diverging'].sum()), 'divergence')}"
    return text

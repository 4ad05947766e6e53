"""The tables of each source's size and share, and what a reader must know about them."""

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.criteria import POPULATION_TITLES, POPULATIONS, quantiles
from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.wording import SLOPE_SIGN, TextTable, interval, percent
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import PRIOR_SIGN, SINGULAR_SIGN, marks_of, size_legend
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import as_shares, contributed_traces, contributions
from mmanova_ppl.support.errors import listing

POPULATION_GUIDE = (
    "The finite population is the table's levels; the superpopulation is all that could have been."
)


def _counts(design: Design) -> dict[str, tuple[str, str]]:
    """Each source's levels and degrees of freedom."""
    counts = {
        name: (f"{terms[0].n_observed:,}", f"{sum(term.df for term in terms):,}")
        for name, terms in design.sources.items()
    }
    for name, share in zip(design.residual.groups, design.residual.group_shares, strict=True):
        counts[name] = (f"{share * len(design.rows):,.0f}", "")
    return counts | {RESIDUAL: (f"{len(design.rows):,}", f"{design.residual_df:,}")}


def _footnotes(fit: Posterior, scaled: set[str]) -> list[str]:
    """What the signs in the table of sources mean."""
    notes = wording.contribution_notes(scaled, fit.design)
    marks = [mark for population in POPULATIONS for mark in marks_of(fit, population).values()]
    if resting := [mark.batch for mark in marks if mark.prior_dependent and not mark.unknown]:
        names = listing(resting, len(resting))
        notes.append(f"{PRIOR_SIGN} Rests on the prior, for want of levels: {names}.")
    notes += dict.fromkeys(
        f"{PRIOR_SIGN} `{mark.batch}` rests on the prior for {mark.unknown}."
        for mark in marks
        if mark.unknown
    )
    notes += size_legend(marks)
    singular = dict.fromkeys(f"`{m.batch}` is {m.singular_text}" for m in marks if m.singular)
    if singular:
        notes.append(f"{SINGULAR_SIGN} The determinant is zero: {'; '.join(singular)}.")
    return notes + unit_notes(fit.design)


def _median_shares(fit: Posterior, shown: int) -> dict[str, list[str]]:
    """Each source's median share of the first responses, largest first."""
    design, every = fit.design, contributions(fit.design, fit.draws, "finite")
    medians = np.median(as_shares({n: part[..., :shown] for n, part in every.items()}), axis=(0, 1))
    rows = sorted(zip(every, medians, strict=True), key=lambda row: -row[1].mean())
    # One variance that rests on the prior moves every share of that response.
    resting = {each.responses[0] for each in design.unidentified if each.part == "variance"}
    signs = [f" {PRIOR_SIGN}" * (response in resting) for response in design.responses[:shown]]
    return {
        name: [
            percent(share) + sign if has else wording.ABSENT
            for share, sign, has in zip(shares, signs, design.served(name), strict=False)
        ]
        for name, shares in rows
    }


def source_table(fit: Posterior) -> TextTable:
    """Each source's size in both populations. With one response it holds the shares too."""
    design, scaled = fit.design, wording.shown_as_contributions(fit.design)
    traces = {each: contributed_traces(design, fit.draws, each) for each in POPULATIONS}
    marks = {population: marks_of(fit, population) for population in POPULATIONS}
    names, shares = wording.ranked_names(fit), {}
    title = "Trace of each source's covariance (the sum of the responses' variances)"
    if not design.responses[1:]:
        title, shares = "Variance of each source", _median_shares(fit, 1)
        # Common slopes and known errors have a share, though they are not batches.
        parts = contributions(design, fit.draws, "finite")
        others = {name: part[..., 0] for name, part in parts.items() if name not in names}
        scaled |= others.keys() & design.sources.keys()
        traces["finite"] |= others
        groups = [name for name in names if name not in shares]
        names = [each for name in shares for each in (name, *groups * (name == RESIDUAL))]
    largest = max((float(np.median(each)) for each in traces["finite"].values()), default=0.0)

    def cell(population: str, name: str) -> str:
        if name not in traces[population]:
            absent = "fixed" if name in design.sources else "known"
            return absent if population == "super" else "one level"
        mark = marks[population].get(name)
        signs = SLOPE_SIGN * (name in scaled) + (mark.signs if mark else "")
        return f"{interval(quantiles(traces[population][name]), largest)} {signs}".rstrip()

    counts, share = _counts(design), ["share"] * bool(shares)
    return TextTable(
        title=f"{title}: {wording.INTERVAL_KEY}",
        header=["source", "levels", "df", *share, *reversed(POPULATION_TITLES.values())],
        rows=[
            [
                name,
                *counts.get(name, ("", "")),
                *shares.get(name, [""] * len(share)),
                cell("finite", name),
                cell("super", name),
            ]
            for name in names
        ],
        align="<>>" + ">" * len(share) + "<<",
        notes=[*_footnotes(fit, scaled), POPULATION_GUIDE],
    )


def share_table(fit: Posterior, shown: int) -> TextTable:
    responses = fit.design.responses
    return TextTable(
        title="Share of each response's variance: finite population, median",
        header=["source", *responses[:shown]],
        rows=[[name, *cells] for name, cells in _median_shares(fit, shown).items()],
        align="<" + ">" * len(responses[:shown]),
        notes=wording.the_rest(shown, len(responses), "responses", "fit.shares()"),
        stubs=1,
        by_response=True,
    )


def share_intervals(fit: Posterior, shown: int) -> TextTable:
    responses, parts = fit.design.responses, contributions(fit.design, fit.draws, "finite")
    points = 100 * quantiles(as_shares({name: part[..., :shown] for name, part in parts.items()}))
    return TextTable(
        title=f"Finite-population shares, in per cent: {wording.INTERVAL_KEY}",
        header=["source", *responses[:shown]],
        rows=[
            [name, *("{2:.1f} ({0:.1f} to {4:.1f})".format(*each) for each in own)]
            for name, own in zip(parts, points, strict=True)
        ],
        align="<" + ">" * len(responses[:shown]),
        notes=wording.the_rest(shown, len(responses), "responses", "fit.shares()"),
        stubs=1,
        by_response=True,
    )

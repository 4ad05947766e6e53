"""The sentences and numbers that the printed table and the page share."""

import math
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.criteria import POPULATIONS, quantiles
from mmanova_ppl.results.labels import unit_notes
from mmanova_ppl.results.marks import PRIOR_SIGN, SINGULAR_SIGN, marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import as_shares, contributed_traces, contributions
from mmanova_ppl.results.summary import convergence
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import counted, listing

SLOPE_SIGN = "^"
SLOPE_NOTE = (
    f"{SLOPE_SIGN} A slope's contribution: its covariance times the covariate's mean square."
)
SOURCE_HEADER = ("source", "levels", "df", "finite population", "superpopulation")
NOT_CONVERGED = "NOT CONVERGED: do not rely on these numbers. Fit again with more draws."
POPULATION_GUIDE = (
    "The trace is the sum of the responses' variances. The finite population is the levels in "
    "the table; the superpopulation is all levels that could have been."
)
# The posterior probability above which one source is called larger than another.
CLEAR = 0.95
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
class Source:
    """One line of the table of sources, as text."""

    name: str
    levels: str
    df: str
    finite: str
    superpopulation: str


def ranked_traces(fit: Posterior) -> dict[str, Floats]:
    """Finite-population contributions, largest first."""
    traces = contributed_traces(fit.design, fit.draws, "finite")
    return dict(sorted(traces.items(), key=lambda item: -float(np.median(item[1]))))


def ranked_names(fit: Posterior) -> list[str]:
    """Every batch, largest first. One with a single level has no finite population, and is last."""
    return list(dict.fromkeys([*ranked_traces(fit), *fit.draws.superpopulation.names]))


def _slopes(fit: Posterior) -> list[str]:
    return [term.name for term in fit.design.terms if term.factors and term.covariate]


def sources(fit: Posterior) -> list[Source]:
    traces = {
        "finite": ranked_traces(fit),
        "super": contributed_traces(fit.design, fit.draws, "super"),
    }
    marks = {population: marks_of(fit, population) for population in POPULATIONS}
    largest = float(np.median(next(iter(traces["finite"].values()))))
    sizes = {term.name: (term.n_observed, term.df) for term in fit.design.terms}
    sizes[RESIDUAL] = (len(fit.design.rows), fit.design.residual_df)

    def cell(population: str, name: str) -> str:
        if name not in traces[population]:
            return "fixed" if population == "super" else "one level"
        signs = SLOPE_SIGN * (name in _slopes(fit)) + marks[population][name].signs
        return f"{interval(quantiles(traces[population][name]), largest)} {signs}".rstrip()

    return [
        Source(n, f"{sizes[n][0]:,}", f"{sizes[n][1]:,}", cell("finite", n), cell("super", n))
        for n in ranked_names(fit)
    ]


def footnotes(fit: Posterior) -> list[str]:
    """What the signs in the table of sources mean."""
    notes = []
    if _slopes(fit):
        notes.append(f"{SLOPE_NOTE} The full summary gives it per unit of the covariate.")
    marks = [mark for population in POPULATIONS for mark in marks_of(fit, population).values()]
    if resting := [mark.batch for mark in marks if mark.prior_dependent]:
        names = listing(resting, len(resting))
        notes.append(f"{PRIOR_SIGN} Rests on the prior, for want of levels: {names}.")
    singular = dict.fromkeys(f"`{m.batch}` is {m.singular_text}" for m in marks if m.singular)
    if singular:
        notes.append(f"{SINGULAR_SIGN} The determinant is zero: {'; '.join(singular)}.")
    return notes + unit_notes(fit.design)


def _chance_largest(traces: dict[str, Floats], name: str) -> float:
    return float(np.mean(traces[name] == np.max(list(traces.values()), axis=0)))


def finding(fit: Posterior) -> str:
    """Which source is largest, and how sure that is."""
    traces = ranked_traces(fit)
    first, *others = traces
    points = quantiles(traces[first])
    size = f"finite-population trace {interval(points)}"
    if first in _slopes(fit):
        size += " as a contribution"
    if not others:
        return f"The residual is the only source of variation: {size}."
    second = others[0]
    against = f"against {number(float(np.median(traces[second])), points[2])} for `{second}`"
    chance = _chance_largest(traces, first)
    kind = "source of variation"
    if any(term.covariate and not term.factors for term in fit.design.terms):
        kind += ", common slopes aside"
    verb = "is" if chance >= CLEAR else "may be"
    beyond = ""
    if fit.draws.superpopulation.names == fit.draws.finite.names:
        wider = percent(_chance_largest(contributed_traces(fit.design, fit.draws, "super"), first))
        resting = any(mark.prior_dependent for mark in marks_of(fit, "super").values())
        beyond = f", and {wider} in the superpopulation{', which rests on the prior' * resting}"
    return (
        f"`{first}` {verb} the largest {kind}: {size}, {against}. The probability that it is the "
        f"largest is {percent(chance)} for the levels in the table{beyond}."
    )


def share_cells(fit: Posterior) -> dict[str, list[str]]:
    """Each term's median share of each response, or nothing if responses are too many."""
    if len(fit.design.responses) > MOST_SHARE_COLUMNS:
        return {}
    parts = contributions(fit.design, fit.draws, "finite")
    medians = np.median(as_shares(parts), axis=(0, 1))
    rows = sorted(zip(parts, medians, strict=True), key=lambda row: -row[1].mean())
    return {name: [percent(share) for share in shares] for name, shares in rows}


def design_sentence(fit: Posterior) -> str:
    design = fit.design
    size = f"{counted(len(design.rows), 'row')}, {counted(len(design.responses), 'response')}"
    factors = [f"{name} {len(factor.labels):,}" for name, factor in design.factors.items()]
    levels = f"; levels: {', '.join(factors)}" if factors else ""
    balance = "balanced and orthogonal" if design.is_orthogonal else "no closed form"
    return f"{size}{levels}; {balance}"


def engine_sentence(fit: Posterior) -> str:
    chains, length = fit.draws.finite.log_determinants.shape[:2]
    engine = "analytic (closed form)" if fit.draws.engine == "analytic" else fit.draws.engine
    start = f"{engine}, {fit.draws.sampler} sampler"
    if fit.draws.sampler == "exact":
        return f"{start}, {counted(chains * length, 'independent draw')}"
    text = f"{start}, {counted(chains * length, 'draw')} in {counted(chains, 'chain')}"
    table = convergence(fit).dropna()
    if len(table):
        text += f"; largest R-hat {table['r_hat'].max():.3f}"
        text += f", smallest bulk ESS {table['ess_bulk'].min():,.0f}"
    if "diverging" in fit.draws.sample_stats:
        text += f", {counted(int(fit.draws.sample_stats['diverging'].sum()), 'divergence')}"
    return text

"""The sentences and numbers that the printed fit, the plots and the report share."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.display.run_notes import engine_phrase
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import contributed_traces, contribution_scales
from mmanova_ppl.results.summary import convergence
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import counted

SLOPE_SIGN = "^"
NOT_CONVERGED = "NOT CONVERGED: do not rely on these numbers. Fit again with more draws."
REFUTED = "FAILED VERIFICATION: do not rely on these numbers. They do not follow the PyMC model."
INTERVAL_KEY = "median (95% interval)"
NOT_ESTIMABLE = "not estimable"
# For a response whose formula lacks the term.
ABSENT = "-"
MOST_EXTRA_DIGITS = 5


def number(value: float, beside: float = 0.0, extra: int = 0) -> str:
    """Three digits, or two where that lines it up with the larger number `beside`."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    exponent = int(f"{value:.2e}".partition("e")[2])
    if not -4 <= exponent < 6:
        return f"{value:.{2 + extra}e}"
    digits = extra + (2 if abs(beside) >= 10.0 ** (exponent + 1) else 3)
    return f"{value:,.{max(digits - 1 - exponent, 0)}f}"


def interval(points: Floats, beside: float = 0.0) -> str:
    """The median and 95% interval of five quantiles, with digits enough to tell them apart."""
    if np.isnan(points).any():
        return NOT_ESTIMABLE
    if points[0] == points[-1]:
        return number(points[0], beside)
    for extra in range(MOST_EXTRA_DIGITS + 1):
        low, middle, high = (number(value, beside, extra) for value in points[::2])
        if low != middle != high:
            break
    return f"{middle} ({low} to {high})"


def estimate(points: Floats) -> str:
    """`interval`, for a quantity whose neighbours in a table may have other units."""
    return interval(points, points[2])


def proportion(points: Floats) -> str:
    """`interval`, for a correlation or a share of one."""
    return ABSENT if np.isnan(points).any() else "{2:z.2f} ({0:z.2f} to {4:z.2f})".format(*points)


def percent(share: float) -> str:
    if share < 0.01:
        return "<1%"
    return ">99%" if share > 0.99 else f"{share:.0%}"


@dataclass(frozen=True, kw_only=True)
class TextTable:
    """Cells as text, with a title above and notes beneath.

    Attributes:
        align: A `<` or a `>` for each column.
        stubs: The leading columns that name a row. A terminal that is too narrow repeats them,
            and continues the others beneath. With none, the table is never split.
        by_response: The other columns are responses, which a page may put down the side.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    notes: Sequence[str] = ()
    stubs: int = 0
    by_response: bool = False

    @property
    def sides(self) -> list[str]:
        return ["left" if side == "<" else "right" for side in self.align]


def size_word(design: Design) -> str:
    """What one number for the size of a covariance is called."""
    return "trace" if design.responses[1:] else "variance"


def the_rest(shown: int, count: int, things: str, call: str) -> list[str]:
    """A note that names the call for what was left out, if anything was."""
    return [f"The first {shown:,} of {count:,} {things}. `{call}` has them all."] * (shown < count)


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
    if groups := _groups(fit.design):
        after = names.index(RESIDUAL) + 1
        names[after:after] = groups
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
        "The residual's contribution: its covariance over a typical row's weight.": (
            set(names) & weighted
        ),
    }
    return [f"{SLOPE_SIGN} {note}" for note, marked in notes.items() if marked]


def design_sentence(fit: Posterior) -> str:
    design = fit.design
    size = f"{counted(len(design.rows), 'row')}, {counted(len(design.responses), 'response')}"
    coded = {**design.rows.codes, **design.rows.members}
    factors = [f"{name} {codes.max() + 1:,}" for name, codes in coded.items()]
    levels = f"; levels: {', '.join(factors)}" if factors else ""
    return f"{size}{levels}; {design.balance}"


def failure_banner(fit: Posterior) -> str:
    if fit.draws.diagnostics.is_refuted:
        return REFUTED
    return "" if fit.draws.converged else NOT_CONVERGED


def engine_sentence(fit: Posterior) -> str:
    chains, length = fit.draws.shape
    start = engine_phrase(fit.draws)
    if fit.draws.sampler == "exact" and not fit.draws.hyperparameters:
        return f"{start}, {counted(chains * length, 'independent draw')}"
    text = f"{start}, {counted(chains * length, 'draw')} in {counted(chains, 'chain')}"
    table = convergence(fit).dropna()
    if len(table):
        text += f"; largest R-hat {table['r_hat'].max():.3f}"
        text += f", smallest bulk ESS {table['ess_bulk'].min():,.0f}"
    if fit.draws.sampler not in ("gibbs", "metropolis") and "diverging" in fit.draws.sample_stats:
        text += f", {counted(int(fit.draws.sample_stats['diverging'].sum()), 'divergence')}"
    return text

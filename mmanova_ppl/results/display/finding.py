"""The sentence that a fit opens with."""

import numpy as np

from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.display.wording import (
    interval,
    number,
    percent,
    ranked_traces,
    shown_as_contributions,
    size_word,
)
from mmanova_ppl.results.marks import (
    inflation_text,
    marks_of,
)
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import (
    contributed_traces,
    known_variances,
    term_contribution,
)
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import listing

# The posterior probability above which one source is called larger than another.
CLEAR = 0.95


def _chance_largest(traces: dict[str, Floats], name: str) -> float:
    return float(np.mean(traces[name] == np.max(list(traces.values()), axis=0)))


def _set_aside(fit: Posterior) -> dict[str, Floats]:
    """The traces of what varies without being a batch: common slopes and known errors."""
    design, parts = fit.design, {}
    if slopes := [t for t in design.terms if t.covariate and not t.factors and t.df]:
        each = [term_contribution(design, fit.draws, term, "finite", {}) for term in slopes]
        parts["common slopes"] = np.sum(each, axis=(0, -1))
    for known in known_variances(design).values():
        parts["known errors"] = np.full(fit.draws.shape, known.sum())
    return parts


def finding(fit: Posterior) -> str:
    """Which source is largest, and how sure that is."""
    traces, aside = ranked_traces(fit), _set_aside(fit)
    if not traces:
        return "The errors are the known ones alone, and no factor varies. See the coefficients."
    first, *others = traces
    subject = "The residual" if first == RESIDUAL else f"`{first}`"
    points = quantiles(traces[first])
    size = f"finite-population {size_word(fit.design)} {interval(points)}"
    size += " as a contribution" * (first in shown_as_contributions(fit.design))
    kind = "source of variation" + f", {' and '.join(aside)} aside" * bool(aside)
    if not others and aside:
        total = sum(aside.values()) + traces[first]
        shares = [f"{name} {percent(float(np.median(t / total)))}" for name, t in aside.items()]
        own = percent(float(np.median(traces[first] / total)))
        return f"{subject} holds {own} of the variation, and {', '.join(shares)}. It has a {size}."
    if not others:
        return f"{subject} is the only {kind}: {size}."
    second = others[0]
    against = f"against {number(float(np.median(traces[second])), points[2])} for `{second}`"
    chance = _chance_largest(traces, first)
    verb = "is" if chance >= CLEAR else "may be"
    beyond, marks = "", marks_of(fit, "super")
    if marks.keys() == marks_of(fit, "finite").keys():
        wider = contributed_traces(fit.design, fit.draws, "super")
        beyond = f", and {percent(_chance_largest({n: wider[n] for n in traces}, first))}"
        beyond += " in the superpopulation"
        beyond += ", which rests on the prior" * any(m.prior_dependent for m in marks.values())
        if inflation := inflation_text(marks.values()):
            beyond += f". There, {inflation}"
    if unknown := [m.batch for m in marks_of(fit, "finite").values() if m.unknown]:
        beyond += f". The data leave part of {listing(unknown)} to the prior"
    return (
        f"`{first}` {verb} the largest {kind}: {size}, {against}. The probability that it is the "
        f"largest is {percent(chance)} for the levels in the table{beyond}."
    )

"""What the estimates suggest about the formula."""

import numpy as np
from scipy import special

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.least_squares import level_estimates
from mmanova_ppl.design.records import Term
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.points import on_same_factors, partners
from mmanova_ppl.support.arrays import Floats

# A correlation is plain if it is this large, and this unlikely among independent levels.
LEAST_CORRELATION = 0.5
FALSE_ALARM = 0.01


def _estimates(design: Design, draws: Draws, term: Term) -> Floats:
    """Least-squares levels where they are exact, and else the posterior means if there are any."""
    if design.is_orthogonal or term.name not in draws.levels:
        return level_estimates(design, term)
    return design.contrasts(term).project(draws.levels[term.name].mean(axis=(0, 1)))


def _is_centred_line(design: Design, term: Term) -> bool:
    """Whether it is a slope as `g*x` makes it. `(x||g)` asks for independence in so many words."""
    if term.flat or term.covariate is None or term.covariate in design.rows.matrices:
        return False
    x = design.row_weights(term)
    return term.source == term.name and abs(x.mean()) < 1e-6 * x.std()


def correlation_notes(design: Design, draws: Draws) -> list[str]:
    """A note for each slope that is fitted as independent of its intercepts, and plainly is not."""
    pairs = [
        (term, slope)
        for term in design.batches
        if term.factors and term.covariate is None and term.df > 1
        for slope in on_same_factors(design, term)
        if _is_centred_line(design, slope) and (term.block is None or term.block != slope.block)
    ]
    notes = []
    for term, slope in pairs:
        first = _estimates(design, draws, term)[term.observed]
        second = _estimates(design, draws, slope)[partners(term, slope, term.observed)]
        norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
        found = (first * second).sum(axis=0) / np.where(norms > 0, norms, np.inf)
        place = int(np.abs(found).argmax())
        chance = special.betainc((term.df - 1) / 2, 0.5, max(1 - found[place] ** 2, 0))
        if abs(found[place]) > LEAST_CORRELATION and chance * len(found) < FALSE_ALARM:
            notes.append(
                f"`{term.name}` and `{slope.name}` are fitted as independent, but their estimated "
                f"levels correlate at {found[place]:.2f} for `{design.responses[place]}`. To "
                f"estimate that, write `(1 + {slope.covariate}|{':'.join(term.factors)})`."
            )
    return notes

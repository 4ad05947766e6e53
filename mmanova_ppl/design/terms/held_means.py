"""The margins of a slope on a factor's column, which has no common slope by that name.

In `cond + (cond|subject)`, the mean of the subjects' slopes on `condB` is the fixed effect of
`cond`. So they have one degree of freedom less than levels, as slopes beside a common one do.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.records import Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.margins import parent_levels, probe, refines
from mmanova_ppl.support.arrays import Floats


def holders(design: Structure, term: Term, margin: Term) -> list[Term]:
    """The flat terms that may fit a slope's mean in each level of `margin`."""
    factors = {*design.coded_factors(term), *margin.factors}
    return [each for each in design.terms if each.flat and factors.issuperset(each.factors)]


def _is_fitted(design: Structure, term: Term, levels: Floats, flats: Sequence[Term]) -> bool:
    """Whether the flat terms span what these levels add to the rows."""
    cells = design.cells
    gram = np.block([[cells.gram(a, b).toarray() for b in flats] for a in flats])
    cross = np.concatenate([cells.gram(each, term) @ levels for each in flats])
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram, cross = gram / lengths / lengths[:, None], cross / lengths
    fitted = cross @ np.linalg.lstsq(gram, cross, rcond=1e-11)[0]
    return bool(fitted > (1 - 1e-9) * (levels @ cells.gram(term, term) @ levels))


def _is_held(design: Structure, term: Term, margin: Term) -> bool:
    cells = design.cells
    if not margin.flat or margin.covariate or margin.n_observed >= term.n_observed:
        return False
    if margin.factors and (
        cells.has_members(term) or not refines(cells.levels(term), cells.levels(margin))
    ):
        return False
    levels = np.zeros(term.n_levels)
    levels[term.observed] = probe(margin.n_levels)[parent_levels(term, margin, cells), 0]
    return _is_fitted(design, term, levels, holders(design, term, margin))


def with_held_means(design: Structure) -> Structure:
    """The structure with each such slope's `held_margins`, and the degrees of freedom left."""
    terms = {term.name: term for term in design.terms}
    for term in (each for each in design.batches if design.coded_factors(each)):
        held = [each for each in design.terms if _is_held(design, term, each)]
        term = replace(term, held_margins=tuple(each.name for each in held))
        if term.finite_margins is not None:
            means = (each.name for each in held if not each.factors)
            term = replace(term, finite_margins=(*term.finite_margins, *means))
        design.known_contrasts.pop(term.name, None)
        df = design.contrasts(term).rank
        terms[term.name] = replace(term, df=df, free_df=df)
    return replace(design, terms=tuple(terms.values()))

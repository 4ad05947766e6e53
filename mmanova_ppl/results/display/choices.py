"""Which terms, factors and covariates the displays show when none is named."""

from itertools import combinations

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term

# A sample of levels with more than this many is read as a spread, and not level by level.
MOST_COMPARED_SAMPLE = 12


def compared_terms(design: Design) -> list[Term]:
    """The terms whose means are worth comparing: fixed ones, and small factors outside brackets."""
    return [
        term
        for term in design.terms
        if term.factors and not term.covariate and term.df
        if term.flat or (term.factors == term.centred[:1] and term.n_levels <= MOST_COMPARED_SAMPLE)
    ]


def compared_factors(design: Design) -> list[str]:
    return [term.factors[0] for term in compared_terms(design) if not term.factors[1:]]


def sampled_sources(design: Design) -> list[str]:
    return list(dict.fromkeys(term.source for term in design.batches if term.factors))


def correlated_pairs(design: Design) -> list[tuple[str, str]]:
    """The intercepts and slopes whose correlation is estimated."""
    return [(a.name, b.name) for block in design.blocks for a, b in combinations(block.terms, 2)]

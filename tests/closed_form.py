"""Designs and comparisons that the tests of the closed form share."""

import numpy as np
from layouts import crossing, with_responses

from mmanova_ppl.support.diagnostics import ess_mean
from support import PROBABILITIES, excess, quantile_scores

BLOCKS = {
    "one factor": ("x + (x|a)", {}),
    "oblique slopes": ("x + z + (x + z|a)", {}),
    "crossed": ("x + (x|a) + (x|b)", {}),
    "nested": ("x + (x|a/b)", {}),
    "above a plain batch": ("x + z + (x + z|a) + (1|a:b)", {}),
    "within a fixed factor": ("a*x + (x|a:b)", {"fixed": ["a", "a:x"]}),
    "within unequal groups": ("group*x + (x|a)", {"fixed": ["group", "group:x"]}),
}
# Formulas as people bring them from R.
SPELLINGS = {
    "treatments in a split plot": ("b*c + (1|a/b)", {"fixed": ["b", "c", "b:c"]}),
    "fixed within sampled": ("a*b", {"fixed": "b"}),
    "curves": ("a*poly(x, 2)", {}),
}


def table_of(d, a=4, b=3, spread=1.0):
    table = crossing(a=a, b=b, c=4)
    x = table["c"].factorize()[0] + 1.0
    table = with_responses(table, d, seed=1, spread=spread)
    return table.assign(x=x, z=np.exp(x), group=np.where(table["a"] == table["a"][0], "p", "q"))


def scores_between(draws, reference):
    """Scores of one set of (chain, draw) values at the other's quantiles. Both may be chains."""
    reference = np.asarray(reference)
    points = np.quantile(reference, PROBABILITIES)
    effective = np.fmin(ess_mean((reference[..., None] <= points) * 1.0), reference.size)
    return quantile_scores(draws, points, effective)


def excess_between(first, second):
    scores = []
    for population in ("super", "finite"):
        for criterion in ("log_determinant", "trace", "total"):
            one, other = (fit.criterion(criterion, population) for fit in (first, second))
            for batch in one.batch.values:
                if np.isfinite(reference := other.sel(batch=batch).values).all():
                    scores.append(scores_between(one.sel(batch=batch), reference))
    return excess(scores)

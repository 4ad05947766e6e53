"""Values of the covariates at which results are read, and the terms that combine there."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from mmanova_ppl.design.cells import locate
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.results.predict.new_rows import as_table
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, unknown

At: TypeAlias = Mapping[str, Any] | None


def read_points(design: Design, at: Mapping[str, Any]) -> dict[str, Floats]:
    """The columns of `at` as arrays of one length."""
    known = sorted({v.column for each in design.covariates.values() for v in each.variables})
    if not known:
        raise MmanovaError("`at` needs a covariate, and this formula has none. Leave it out.")
    if not isinstance(at, Mapping) or not at:
        raise MmanovaError(f"`at` maps covariates to values, as in {{{known[0]!r}: [0, 1]}}.")
    for column in at:
        if column not in known:
            raise unknown("covariate", column, known)
    # The table's reader turns dates into the numbers that the fit used.
    table = as_table(design, at)
    points = {column: table.numbers(column) for column in at}
    if not np.isfinite(list(points.values())).all():
        raise MmanovaError("A value of `at` is missing or not finite. Remove it.")
    return points


def covariate_at(design: Design, term: Term, points: Mapping[str, Floats]) -> Floats:
    """What multiplies a term's levels at each point. A covariate left out adds nothing."""
    count = len(next(iter(points.values())))
    if term.covariate is None:
        return np.ones(count)
    covariate = design.covariates[term.covariate]
    if covariate.is_matrix:
        raise MmanovaError(f"`at` cannot set the matrix covariate of `{term.name}`. Leave it out.")
    absent = [each.column for each in covariate.variables if each.column not in points]
    if len(absent) == len(covariate.variables):
        return np.zeros(count)
    if absent:
        raise MmanovaError(f"`{term.name}` also depends on `{absent[0]}`. Add that to `at`.")
    with np.errstate(all="ignore"):
        weights = covariate.evaluate(points)
    if not np.isfinite(weights).all():
        raise MmanovaError(f"`{covariate.name}` is not finite at a value of `at`. Remove it.")
    return weights


def on_same_factors(design: Design, term: Term) -> list[Term]:
    """The terms whose levels, with those of `term`, make one curve for each label."""
    return [each for each in design.terms if set(each.factors) == set(term.factors) and each.df]


def mixture_at(design: Design, term: Term, at: At) -> list[tuple[Term, float]]:
    """The terms and weights whose sum is `term` at one point: intercepts move, slopes do not."""
    if at is None:
        return [(term, 1.0)]
    points = read_points(design, at)
    if len(next(iter(points.values()))) > 1:
        raise MmanovaError("Here `at` takes one value for each covariate. Call once for each.")
    terms = [term] if term.covariate else on_same_factors(design, term)
    return [
        (each, 1.0 if each is term else float(covariate_at(design, each, points)[0]))
        for each in terms
    ]


def partners(first: Term, second: Term, chosen: np.ndarray) -> Integers:
    """The levels of `second` that have the labels of the `chosen` levels of `first`."""
    codes = [first.levels[chosen, first.factors.index(name)] for name in second.factors]
    return locate(second.levels, codes, int(chosen.sum()))

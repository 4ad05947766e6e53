"""Values of the covariates at which results are read, and the terms that combine there."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import locate
from mmanova_ppl.design.terms.polynomials import bases_at, expansion, leading_monomial
from mmanova_ppl.results.predict.new_rows import as_table
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, unknown

At: TypeAlias = Mapping[str, Any] | None


def read_points(design: Design, at: Mapping[str, Any]) -> dict[str, Floats]:
    """The columns of `at` as arrays of one length."""
    known = sorted({name for each in design.computed for name in each.sources})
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


def not_finite(name: str) -> MmanovaError:
    return MmanovaError(f"`{name}` is not finite at a value of `at`. Remove it.")


def covariate_at(
    design: Design,
    term: Term,
    points: Mapping[str, Floats],
    codes: Mapping[str, Integers] | None = None,
) -> Floats:
    """What multiplies a term's levels at each point. A covariate left out adds nothing.

    Nor does a factor before the bar, unless it has `codes`, which broadcast against the points.
    """
    count = len(next(iter(points.values())))
    if term.covariate is None:
        return np.ones(count)
    covariate = design.covariates[term.covariate]
    if covariate.is_matrix:
        raise MmanovaError(f"`at` cannot set the matrix covariate of `{term.name}`. Leave it out.")
    absent = [name for name in covariate.sources if name not in points]
    if (absent and absent == covariate.sources) or (covariate.factors and codes is None):
        return np.zeros(count)
    if absent:
        raise MmanovaError(f"`{term.name}` also depends on `{absent[0]}`. Add that to `at`.")
    with np.errstate(all="ignore"):
        weights = covariate.evaluate(points, codes)
    if not np.isfinite(weights).all():
        raise not_finite(covariate.name)
    return weights


def grouping_of(term: Term) -> frozenset[tuple[str, bool]]:
    """A term's factors, with `ide(g)` kept apart from `g`."""
    return frozenset((name, f"ide({name})" in term.name) for name in term.factors)


def on_same_factors(design: Design, term: Term) -> list[Term]:
    """The terms whose levels, with those of `term`, make one curve for each label."""
    return [each for each in design.terms if grouping_of(each) == grouping_of(term) and each.df]


def _share_in_slope(
    design: Design, slope: Term, other: Term, points: Mapping[str, Floats]
) -> float:
    """What `other` adds to `slope` when the origin moves to the point: 2 x₀ for x² and x."""
    if other.covariate is None or design.covariates[other.covariate].is_matrix:
        return 0.0
    covariate = design.covariates[other.covariate]
    with np.errstate(all="ignore"):
        origin = bases_at(covariate, points)
    if not np.isfinite(list(origin.values())).all():
        raise not_finite(covariate.name)
    wanted = leading_monomial(design.covariates[str(slope.covariate)])
    return expansion(covariate, origin).get(wanted, 0.0)


def mixture_at(design: Design, term: Term, at: At) -> list[tuple[Term, float]]:
    """The terms and weights whose sum is `term` when the covariates are measured from a point."""
    if at is None:
        return [(term, 1.0)]
    points = read_points(design, at)
    if len(next(iter(points.values()))) > 1:
        raise MmanovaError("Here `at` takes one value for each covariate. Call once for each.")
    weights = {
        each: _share_in_slope(design, term, each, points)
        if term.covariate
        else float(covariate_at(design, each, points)[0])
        for each in on_same_factors(design, term)
        if each is not term
    }
    return [(term, 1.0), *((each, weight) for each, weight in weights.items() if weight)]


def partners(first: Term, second: Term, chosen: np.ndarray) -> Integers:
    """The levels of `second` that have the labels of the `chosen` levels of `first`."""
    codes = [first.levels[chosen, first.factors.index(name)] for name in second.factors]
    return locate(second.levels, codes, int(chosen.sum()))

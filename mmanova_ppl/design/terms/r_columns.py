"""The fixed terms as the columns of R's model matrix, with R's coding and names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.words import quoted
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.terms.covariates import Curve, Variable
from mmanova_ppl.design.terms.polynomials import (
    CONSTANT,
    Monomial,
    base_of,
    curves_by_base,
    expansion,
    leading_monomial,
)
from mmanova_ppl.support.arrays import Floats, Integers

_BOOLEANS = {"True": "TRUE", "False": "FALSE"}


def _ns_basis(knots: Sequence[float], values: Floats) -> Floats:
    """R's basis: cubic B-splines but the first, rotated so that none bends at the outer knots."""
    from scipy.interpolate import BSpline

    splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2)[:, 1:], 3)
    bends = splines([knots[0], knots[-1]], 2)
    return splines(values) @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:]


def _in_r_basis(base: Variable, curve: Curve, n_rows: int) -> dict[Variable | None, float]:
    """One of our curve's columns, as weights on R's columns and on the constant (None)."""
    if base.form != "ns":
        # R's polynomials have a sum of squares of one, and ours a mean square of one.
        return {base: np.sqrt(n_rows) if base.form == "poly" else 1.0}
    distinct = np.unique(curve.knots)
    points = np.linspace(distinct[:-1], distinct[1:], 5).ravel()
    basis = np.column_stack([np.ones(len(points)), _ns_basis(curve.knots, points)])
    weights = np.linalg.lstsq(basis, curve(points), rcond=None)[0]
    columns = [Variable(base.column, "ns", base.power, part + 1) for part in range(base.power)]
    return dict(zip([None, *columns], weights.tolist(), strict=True))


def monomials_of(design: Design, term: Term) -> dict[Monomial, float]:
    """A term's scalar covariate as a weighted sum of R's, which are not centred."""
    if term.covariate is None:
        return {CONSTANT: 1.0}
    covariate = design.covariates[term.covariate]
    if covariate.is_matrix:
        return {leading_monomial(covariate): 1.0}
    curves, found = curves_by_base(covariate), dict[Monomial, float]()
    origin = dict.fromkeys(map(base_of, covariate.variables), 0.0)
    for monomial, weight in expansion(covariate, origin).items():
        plain = [pair for pair in monomial if pair[0] not in curves]
        bent = [_in_r_basis(b, curves[b], len(design.rows)) for b, _ in monomial if b in curves]
        for choice in product(*(each.items() for each in bent)):
            key = frozenset([*plain, *((base, 1) for base, _ in choice if base is not None)])
            found[key] = found.get(key, 0.0) + weight * prod(each for _, each in choice)
    return found


def monomial_of(design: Design, term: Term) -> Monomial:
    return leading_monomial(None if term.covariate is None else design.covariates[term.covariate])


@dataclass(frozen=True, eq=False)
class Columns:
    """A term's columns in R's model matrix. `indicators` is (cell, column)."""

    names: list[str]
    indicators: sparse.csr_array


def _variable_name(variable: Variable) -> str:
    column = quoted(variable.column)
    if variable.form == "power":
        return f"I({column}^{variable.power})" if variable.power > 1 else column
    if variable.form in ("poly", "ns"):
        return f"{variable.form}({column}, {variable.power})" + str(variable.part) * (
            variable.power > 1
        )
    return column if variable.form == "plain" else f"{variable.form}({column})"


def _outside_brackets(formula: str) -> str:
    return re.sub(r"\((?:[^()|]|\([^()]*\))*\|(?:[^()]|\([^()]*\))*\)", "", formula.split("~")[-1])


def _position(text: str, column: str) -> int:
    found = re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", text)
    return found.start() if found else len(text)


def _factor_name(text: str, column: str) -> str:
    """`factor(x)` stays as it was written. `C(x)` is not R's way, which has a factor column."""
    call = re.search(rf"((?:as\.)?factor)\(\s*`?{re.escape(column)}`?\s*\)", text)
    return f"{call[1]}({quoted(column)})" if call else quoted(column)


def columns_of(
    design: Design, term: Term, beside: Sequence[Term], codes: dict[str, Integers], n_cells: int
) -> Columns:
    """A factor loses its first label where the term without it is `beside` this one."""
    text, present = _outside_brackets(design.formula), {frozenset(t.factors) for t in beside}
    if not design.has_intercept and term.covariate is None:
        if not term.factors:
            return Columns([], sparse.csr_array((n_cells, 0)))
        # The first factor keeps all its labels, in the intercept's place.
        if term is next(each for each in beside if each.factors):
            present.remove(frozenset())
    variables = () if term.covariate is None else design.covariates[term.covariate].variables
    pieces = [(_position(text, v.column), [_variable_name(v)]) for v in variables]
    column, width, inside = np.zeros(n_cells, dtype=np.intp), 1, np.ones(n_cells, dtype=bool)
    for name in sorted(term.factors, key=lambda each: _position(text, each)):
        first = int(frozenset(term.factors) - {name} in present)
        labels = design.factors[name].labels[first : design.cells.codes[name].max() + 1]
        if set(design.factors[name].labels) <= _BOOLEANS.keys():
            labels = tuple(_BOOLEANS[each] for each in labels)
        pieces.append((_position(text, name), [_factor_name(text, name) + x for x in labels]))
        # The first factor varies fastest.
        column, width = column + width * (codes[name] - first), width * len(labels)
        inside &= codes[name] >= first
    choices = [names for _, names in sorted(pieces, key=lambda piece: piece[0])]
    names = [":".join(reversed(each)) or "(Intercept)" for each in product(*reversed(choices))]
    entries = np.ones(inside.sum()), (np.flatnonzero(inside), column[inside])
    return Columns(names, sparse.csr_array(entries, (n_cells, width)))

"""The fixed terms as the columns of R's model matrix, with R's coding and names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.formula.lists import split_formulas
from mmanova_ppl.design.formula.names import compact, quoted
from mmanova_ppl.design.records import INTERCEPT, Term
from mmanova_ppl.design.terms.codings import coding
from mmanova_ppl.design.terms.covariates import Curve, Variable
from mmanova_ppl.design.terms.curves import SPLINES
from mmanova_ppl.design.terms.polynomials import (
    CONSTANT,
    Monomial,
    curves_by_base,
    expansion,
    leading_monomial,
)
from mmanova_ppl.design.terms.splines import b_splines
from mmanova_ppl.support.arrays import Floats, Integers


def _spline_basis(curve: Curve, values: Floats) -> Floats:
    """R's basis: B-splines but the first. `ns` rotates them so that none bends at the ends."""
    if curve.kind == "bs":
        return curve.columns(values)[:, 1:]
    splines = b_splines(curve.knots, 3)
    bends = splines([curve.knots[0], curve.knots[-1]], 2)[:, 1:]
    return splines(values)[:, 1:] @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:]


def _in_r_basis(base: Variable, curve: Curve, n_rows: int) -> dict[Variable | None, float]:
    """One of our curve's columns, as weights on R's columns and on the constant (None)."""
    if base.form not in SPLINES:
        # R's polynomials have a sum of squares of one, and ours a mean square of one.
        return {base: np.sqrt(n_rows) if base.form == "poly" else 1.0}
    distinct = np.unique(curve.knots)
    points = np.linspace(distinct[:-1], distinct[1:], base.degree + 2).ravel()
    basis = np.column_stack([np.ones(len(points)), _spline_basis(curve, points)])
    weights = np.linalg.lstsq(basis, curve(points), rcond=None)[0]
    columns = [replace(base, part=part + 1) for part in range(base.power)]
    return dict(zip([None, *columns], weights.tolist(), strict=True))


def monomials_of(design: Design, term: Term) -> dict[Monomial, float]:
    """A term's scalar covariate as a weighted sum of R's, which are not centred."""
    if term.covariate is None:
        return {CONSTANT: 1.0}
    covariate = design.covariates[term.covariate]
    if covariate.is_matrix:
        return {leading_monomial(covariate): 1.0}
    curves, found = curves_by_base(covariate), dict[Monomial, float]()
    origin = dict.fromkeys((each.base for each in covariate.variables), 0.0)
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
    if variable.written:
        several = variable.part and variable.power > 1
        return variable.written + (str(variable.part) if several else "TRUE" * variable.is_logical)
    # Fits of the first three formats kept no spelling.
    column = quoted(variable.column)
    if variable.form == "power":
        return f"I({column}^{variable.power})" if variable.power > 1 else column
    if variable.form in ("poly", "ns"):
        return f"{variable.form}({column}, {variable.power})" + str(variable.part) * (
            variable.power > 1
        )
    return column if variable.form == "plain" else f"{variable.form}({column})"


def _outside_brackets(formula: str) -> str:
    terms = " + ".join(each.split("~")[-1] for each in split_formulas(formula))
    return re.sub(r"\((?:[^()|]|\([^()]*\))*\|(?:[^()]|\([^()]*\))*\)", "", terms)


def _position(text: str, variable: Variable) -> int:
    """Where a variable is first written, which orders the parts of an interaction's name."""
    call = compact(variable.written).rpartition(")")[0]
    word = re.escape(call or compact(variable.columns[0]))
    found = re.search(rf"(?<![\w.]){word}(?![\w.])", compact(text.replace("%in%", ":")))
    return found.start() if found else len(text)


def _factor_name(text: str, column: str) -> str:
    """`factor(x)` stays as it was written. `C(x)` is not R's way, which has a factor column."""
    call = re.search(rf"((?:as\.)?(?:factor|ordered))\(\s*`?{re.escape(column)}`?\s*\)", text)
    return f"{call[1]}({quoted(column)})" if call else quoted(column)


def columns_of(
    design: Design, term: Term, beside: Sequence[Term], codes: dict[str, Integers], n_cells: int
) -> Columns:
    """A factor loses a column where an earlier term `beside` this one has its other factors."""
    text = _outside_brackets(design.formula)
    coded = [each for each in beside if design.has_intercept or each.name != INTERCEPT]
    if term not in coded:
        return Columns([], sparse.csr_array((n_cells, 0)))
    earlier = coded[: coded.index(term)]
    variables = () if term.covariate is None else design.covariates[term.covariate].variables
    pieces = [(_position(text, each), [_variable_name(each)]) for each in variables]
    matrix, places = sparse.csr_array([[1.0]]), np.zeros(n_cells, dtype=np.intp)
    for name in sorted(term.factors, key=lambda each: _position(text, Variable(each))):
        written = _factor_name(text, name)
        labels = design.factors[name].labels[: design.cells.codes[name].max() + 1]
        is_spanned = any(set(term.factors) <= {name, *each.factors} for each in earlier)
        own = coding(written, labels, in_full=not is_spanned)
        pieces.append((_position(text, Variable(name)), [written + x for x in own.suffixes]))
        # The first factor varies fastest.
        places = places + matrix.shape[0] * codes[name]
        matrix = sparse.kron(own.matrix, matrix, format="csr")
    choices = [names for _, names in sorted(pieces, key=lambda piece: piece[0])]
    names = [":".join(reversed(each)) or "(Intercept)" for each in product(*reversed(choices))]
    return Columns(names, matrix[places])

"""Covariates as polynomials, so that their coefficients can move to another origin."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np
from numpy.polynomial import polynomial

from mmanova_ppl.design.terms.covariates import Covariate, Curve, Variable
from mmanova_ppl.support.arrays import Floats

# Each base with its exponent. The constant is empty.
Monomial: TypeAlias = frozenset[tuple[Variable, int]]
CONSTANT: Monomial = frozenset()


def _exponent(variable: Variable) -> int:
    return variable.power if variable.form == "power" else 1


def curves_by_base(covariate: Covariate) -> dict[Variable, Curve]:
    pairs = zip(covariate.variables, covariate.curves, strict=False)
    return {variable: curve for variable, curve in pairs if curve is not None}


def leading_monomial(covariate: Covariate | None) -> Monomial:
    exponents: dict[Variable, int] = {}
    for variable in () if covariate is None else covariate.variables:
        exponents[variable.base] = exponents.get(variable.base, 0) + _exponent(variable)
    return frozenset(exponents.items())


def bases_at(covariate: Covariate, columns: Mapping[str, Floats]) -> dict[Variable, float]:
    """The value of each base whose columns are given, at one point."""
    curves = curves_by_base(covariate)
    alone = {
        base: replace(
            covariate, variables=(base,), shifts=(0.0,), centre=0.0, curves=(curves.get(base),)
        )
        for base in (each.base for each in covariate.variables)
        if base.columns and all(name in columns for name in base.columns)
    }
    return {base: float(np.ravel(each.evaluate(columns))[0]) for base, each in alone.items()}


def expansion(covariate: Covariate, origin: Mapping[Variable, float]) -> dict[Monomial, float]:
    """A scalar covariate in powers of (base - origin). A base with no origin stays where it is."""
    series: dict[Variable, Floats] = {}
    for variable, shift in zip(covariate.variables, covariate.shifts, strict=True):
        base = variable.base
        own = polynomial.polypow([origin.get(base, shift) - shift, 1.0], _exponent(variable), 10**3)
        series[base] = polynomial.polymul(series.get(base, np.ones(1)), own)
    weights = {}
    for powers in product(*(np.flatnonzero(each).tolist() for each in series.values())):
        pairs = list(zip(series, powers, strict=True))
        weights[frozenset(pair for pair in pairs if pair[1])] = float(
            prod(series[base][power] for base, power in pairs)
        )
    weights[CONSTANT] = weights.get(CONSTANT, 0.0) - float(covariate.centre)
    return weights

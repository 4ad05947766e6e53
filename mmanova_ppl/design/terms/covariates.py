"""The formula's variables, and the covariates that are computed from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mmanova_ppl.design.terms.splines import spline_columns
from mmanova_ppl.support.arrays import Floats

Form = Literal["plain", "factor", "ide", "log", "power", "scale", "poly", "ns"]


@dataclass(frozen=True)
class Variable:
    """One column as the formula writes it, such as `x`, `C(x)`, `I(x**2)` or `poly(x, 3)`.

    Attributes:
        power: The exponent, or the number of columns of `poly` and `ns`.
        part: Which of those columns this is, from 1. Zero stands for all of them.
    """

    column: str
    form: Form = "plain"
    power: int = 1
    part: int = 0

    @property
    def name(self) -> str:
        if self.form in ("plain", "factor"):
            return self.column
        if self.form == "power":
            return f"I({self.column}**{self.power})" if self.power > 1 else f"I({self.column})"
        if self.form in ("poly", "ns"):
            return f"{self.form}({self.column}, {self.power})" + f"[{self.part}]" * bool(self.part)
        return f"{self.form}({self.column})"


@dataclass(frozen=True)
class Curve:
    """A polynomial or a natural cubic spline in one column: a weighted sum of `columns`.

    Attributes:
        knots: The least and the greatest fitted value, and a spline's knots between them.
    """

    kind: Literal["poly", "ns"]
    knots: tuple[float, ...]
    coefficients: tuple[float, ...]

    def columns(self, values: Floats) -> Floats:
        """A well-conditioned basis, along a new last axis."""
        if self.kind == "ns":
            return spline_columns(self.knots, values)
        low, high = self.knots[0], self.knots[-1]
        unit = (2 * values - low - high) / (high - low)
        basis = np.polynomial.legendre.legvander(unit, len(self.coefficients) - 1)
        return basis.reshape(*np.shape(values), -1)

    def __call__(self, values: Floats) -> Floats:
        return self.columns(values) @ np.array(self.coefficients)


@dataclass(frozen=True)
class Covariate:
    """A numeric predictor: the product of its variables, each less its shift, less `centre`.

    A matrix covariate has one variable, no shift, and a d × d `centre`. Its `columns`
    name one table column for each response, or are empty if it came as an array.

    Attributes:
        curves: Empty, or for each variable the curve of `poly`, `ns` or `scale`, if it has one.
    """

    name: str
    variables: tuple[Variable, ...]
    shifts: tuple[float, ...]
    centre: float | Floats
    columns: tuple[str, ...] = ()
    curves: tuple[Curve | None, ...] = ()

    @property
    def is_matrix(self) -> bool:
        return np.ndim(self.centre) == 2

    def evaluate(self, columns: Mapping[str, Floats]) -> Floats:
        """The covariate as it is fitted, from raw columns by name."""
        product: Floats = np.ones(())
        curves = self.curves or (None,) * len(self.variables)
        for variable, shift, curve in zip(self.variables, self.shifts, curves, strict=True):
            raw = columns[variable.column]
            if curve is not None:
                product = product * curve(np.asarray(raw, dtype=float))
            else:
                values = np.log(raw) if variable.form == "log" else raw
                product = product * (values - shift) ** variable.power
        return product - self.centre

"""The formula's variables, and the covariates that are computed from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from mmanova_ppl.design.formula.names import r_number
from mmanova_ppl.design.terms.expressions import LOGICAL, OPERATORS, Expression
from mmanova_ppl.design.terms.splines import b_splines, spline_columns
from mmanova_ppl.support.arrays import Floats, Integers

Form = Literal[
    "plain",
    "factor",
    "ide",
    "log",
    "power",
    "scale",
    "poly",
    "raw",
    "ns",
    "bs",
    "offset",
    "contrast",
]


@dataclass(frozen=True)
class Variable:
    """What the formula makes of a column or an expression: `C(x)`, `I(y/n)` or `poly(x, 3)`.

    Attributes:
        column: The column, or the name of `expression`.
        power: The exponent, or the number of columns of `poly`, `ns` and `bs`.
        part: Which of those columns this is, from 1. Zero stands for all of them.
        expression: What stands in the column's place, if it is computed from others.
        degree: That of a spline's pieces.
        knots: A spline's inner knots, if the formula gives them.
        contrast: For one of the columns that R makes of a factor, its value at each label.
        written: R's name for it, which follows the formula's spelling.
        members: The columns of `mm(g1, g2)`, a factor whose `column` is that call.
    """

    column: str
    form: Form = "plain"
    power: int = 1
    part: int = 0
    expression: Expression | None = None
    degree: int = 3
    knots: tuple[float, ...] = ()
    contrast: tuple[float, ...] = ()
    written: str = field(default="", compare=False)
    members: tuple[str, ...] = ()

    @classmethod
    def of(cls, argument: Expression, form: Form = "plain") -> "Variable":
        """The one variable for all spellings of an expression."""
        inner = replace(argument.inner, keyword="")
        if inner.operation == "column":
            return cls(inner.name, form)
        operations = [inner.operation, *(each.operation for each in inner.arguments)]
        if form == "plain" and operations == ["log", "column"]:
            return cls(inner.columns[0], "log")
        name = f"I({inner.text})" if inner.operation in OPERATORS else inner.text
        return cls(name, form, expression=inner)

    @property
    def name(self) -> str:
        if self.form == "contrast":
            return self.written
        if self.form in ("plain", "factor"):
            return self.column
        operand = self.column if self.expression is None else self.expression.text
        if self.form == "power":
            operand = f"({operand})" if self.argument.operation in OPERATORS else operand
            return f"I({operand}**{self.power})" if self.power > 1 else f"I({self.column})"
        if self.form in ("poly", "ns", "bs"):
            size = (
                f"knots = c({', '.join(map(r_number, self.knots))})" if self.knots else self.power
            )
            degree = f", degree = {self.degree}" * (self.degree != 3)
            return f"{self.form}({operand}, {size}{degree})" + f"[{self.part}]" * bool(self.part)
        if self.form == "raw":
            return f"poly({operand}, {self.power}, raw = TRUE)"
        return f"{self.form}({operand})"

    @property
    def argument(self) -> Expression:
        return self.expression or Expression("column", name=self.column)

    @property
    def columns(self) -> tuple[str, ...]:
        """The table's columns that it is made of. A contrast is made of a factor's codes."""
        return () if self.contrast else self.members or self.argument.columns

    @property
    def base(self) -> "Variable":
        """What is raised to a power: `x` for `I(x**2)`. Any other variable is its own."""
        return Variable.of(self.argument) if self.form == "power" else self

    @property
    def is_logical(self) -> bool:
        return self.form == "plain" and self.argument.operation in LOGICAL

    def fitted(self, columns: Mapping[str, Floats]) -> "Variable":
        """With any summary, such as `mean(x)`, taken over these columns."""
        return replace(self, expression=self.expression and self.expression.fitted(columns))

    def values(self, columns: Mapping[str, Floats]) -> Floats:
        """Before any shift, power or curve."""
        values = self.argument.evaluate(columns)
        return np.log(values) if self.form == "log" else values


@dataclass(frozen=True)
class Curve:
    """A polynomial or a spline in one column: a weighted sum of `columns`.

    Attributes:
        knots: The least and the greatest fitted value, and a spline's knots between them.
    """

    kind: Literal["poly", "ns", "bs"]
    knots: tuple[float, ...]
    coefficients: tuple[float, ...]

    @property
    def degree(self) -> int:
        """That of a `bs` curve's pieces."""
        return len(self.coefficients) - len(self.knots) + 1

    def columns(self, values: Floats) -> Floats:
        """A well-conditioned basis, along a new last axis."""
        if self.kind == "ns":
            return spline_columns(self.knots, values)
        if self.kind == "bs":
            return b_splines(self.knots, self.degree)(values)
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
        curves: Empty, or for each variable its curve, if it has one.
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

    @property
    def sources(self) -> list[str]:
        """The table's columns that a scalar covariate is computed from."""
        return list(dict.fromkeys(name for each in self.variables for name in each.columns))

    @property
    def factors(self) -> list[str]:
        """The factors whose contrasts it has."""
        return [each.column for each in self.variables if each.contrast]

    def evaluate(
        self, columns: Mapping[str, Floats], codes: Mapping[str, Integers] | None = None
    ) -> Floats:
        """The covariate as it is fitted, from raw columns and factors' codes by name.

        A factor without codes is averaged over, with equal weights.
        """
        product: Floats = np.ones(())
        curves = self.curves or (None,) * len(self.variables)
        for variable, shift, curve in zip(self.variables, self.shifts, curves, strict=True):
            if variable.contrast:
                own, places = np.array(variable.contrast), (codes or {}).get(variable.column)
                product = product * (own.mean() if places is None else own[places])
                continue
            values = variable.values(columns)
            product = product * (curve(values) if curve else (values - shift) ** variable.power)
        return product - self.centre

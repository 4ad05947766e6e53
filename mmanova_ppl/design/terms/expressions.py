"""Arithmetic on columns, as a tree. Only the operations that are listed here can be computed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mmanova_ppl.design.formula.names import quoted
from mmanova_ppl.support.arrays import Floats

CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
LOGICAL: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}
OPERATORS: dict[str, Callable[..., Any]] = LOGICAL | {
    "(": lambda x: x,
    "+": lambda x, y=0.0: x + y,
    "-": lambda x, y=None: -x if y is None else x - y,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
# The parameters have R's names, so that R's keywords work.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "as.numeric": lambda x: x,
    "as.integer": lambda x: np.trunc(x),
    "abs": lambda x: np.abs(x),
    "sign": lambda x: np.sign(x),
    "sqrt": lambda x: np.sqrt(x),
    "exp": lambda x: np.exp(x),
    "expm1": lambda x: np.expm1(x),
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "log2": lambda x: np.log2(x),
    "log10": lambda x: np.log10(x),
    "log1p": lambda x: np.log1p(x),
    "qlogis": lambda p: np.log(p / (1 - p)),
    "plogis": lambda q: 1 / (1 + np.exp(-q)),
    "sin": lambda x: np.sin(x),
    "cos": lambda x: np.cos(x),
    "tan": lambda x: np.tan(x),
    "asin": lambda x: np.arcsin(x),
    "acos": lambda x: np.arccos(x),
    "atan": lambda x: np.arctan(x),
    "tanh": lambda x: np.tanh(x),
    "atanh": lambda x: np.arctanh(x),
    "round": lambda x: np.round(x),
    "floor": lambda x: np.floor(x),
    "ceiling": lambda x: np.ceil(x),
    "pmin": lambda x, *more: reduce(np.minimum, more, x),
    "pmax": lambda x, *more: reduce(np.maximum, more, x),
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
}
# Each is taken once, over the table, so that new rows are measured as the fitted ones were.
SUMMARIES: dict[str, Callable[[Floats], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "min": np.min,
    "max": np.max,
}
_UNSPACED = ("/", "^", "%%", "%/%", ":")


@dataclass(frozen=True)
class Expression:
    """A leaf, or an operator or a function with its arguments.

    Attributes:
        operation: "column", "constant" or "label" for a leaf. Else the symbol or the function.
        name: A leaf's column, number or label.
        keyword: The parameter that it is given for, as `base` is in `log(x, base = 2)`.
        summaries: What `fitted` found in the table: a summary's value, or the centre and the
            divisor of `scale`.
    """

    operation: str
    arguments: tuple["Expression", ...] = ()
    name: str = ""
    keyword: str = ""
    summaries: tuple[float, ...] = field(default=(), compare=False)

    @cached_property
    def text(self) -> str:
        """As R writes it back."""
        parts = [f"{each.keyword} = " * bool(each.keyword) + each.text for each in self.arguments]
        if self.operation in ("column", "constant", "label"):
            return quoted(self.name) if self.operation == "column" else self.name
        if self.operation == "(":
            return f"({parts[0]})"
        if self.operation not in (*OPERATORS, *_UNSPACED):
            return f"{self.operation}({', '.join(parts)})"
        if len(parts) == 1:
            return self.operation + parts[0]
        return (self.operation if self.operation in _UNSPACED else f" {self.operation} ").join(
            parts
        )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        if self.operation == "column":
            return (self.name,)
        return tuple(dict.fromkeys(name for each in self.arguments for name in each.columns))

    @property
    def inner(self) -> "Expression":
        """Without any brackets or `I()` around the whole."""
        return self.arguments[0].inner if self.operation in ("(", "I") else self

    @property
    def needs_table(self) -> bool:
        """Whether a row's value depends on the other rows."""
        own = self.operation in (*SUMMARIES, "scale")
        return own or any(each.needs_table for each in self.arguments)

    def fitted(self, columns: Mapping[str, Floats]) -> "Expression":
        """With its summaries taken over these columns. They leave out missing values."""
        own = replace(self, arguments=tuple(each.fitted(columns) for each in self.arguments))
        if self.operation not in (*SUMMARIES, "scale"):
            return own
        values = np.ravel(own.arguments[0].evaluate(columns))
        values = values[~np.isnan(values)]
        if len(values) < 2:
            return replace(own, summaries=(np.nan, np.nan))
        with np.errstate(all="ignore"):
            if self.operation != "scale":
                return replace(own, summaries=(float(SUMMARIES[self.operation](values)),))
            options = {each.keyword: each for each in own.arguments[1:]}
            centre = _setting(options.get("center"), values.mean(), 0.0)
            spread = np.sqrt(np.sum((values - centre) ** 2) / (len(values) - 1))
        return replace(own, summaries=(centre, _setting(options.get("scale"), spread, 1.0)))

    def evaluate(self, columns: Mapping[str, Floats]) -> Floats:
        """NaN where a value is missing or the arithmetic has no answer."""
        if self.operation == "column":
            return np.asarray(columns[self.name], dtype=float)
        if self.operation == "constant":
            return np.array(CONSTANTS[self.name] if self.name in CONSTANTS else float(self.name))
        if self.operation in SUMMARIES:
            return np.array(self.summaries[0])
        given = [each.evaluate(columns) for each in self.arguments if not each.keyword]
        named = {each.keyword: each.evaluate(columns) for each in self.arguments if each.keyword}
        with np.errstate(all="ignore"):
            if self.operation == "scale":
                return (given[0] - self.summaries[0]) / self.summaries[1]
            values = (OPERATORS | FUNCTIONS)[self.operation](*given, **named)
        if self.operation in LOGICAL:
            return np.where(reduce(np.logical_or, map(np.isnan, given)), np.nan, values)
        return np.asarray(values)


def _setting(given: Expression | None, if_true: float, if_false: float) -> float:
    """An option of R's `scale`, which is TRUE by default, FALSE, or a number."""
    if given is None or given.name == "TRUE":
        return float(if_true)
    return if_false if given.name == "FALSE" else float(given.evaluate({}))

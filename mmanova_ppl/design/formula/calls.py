"""What a call such as `C(x)`, `poly(log(x), 2)` or `I(y/n)` means, given a table's columns."""

import inspect
import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace

from mmanova_ppl.design.formula.names import compact, quoted, r_number
from mmanova_ppl.design.terms.covariates import Form, Variable
from mmanova_ppl.design.terms.expressions import (
    CONSTANTS,
    FUNCTIONS,
    OPERATORS,
    SUMMARIES,
    Expression,
)
from mmanova_ppl.support.errors import MmanovaError

MAX_POWER = 20

_FACTORS = ("C", "factor", "as.factor", "ordered", "as.ordered", "ide")
# Each one's parameters, of which the first two may be given by position.
_CURVES = {
    "poly": ("x", "degree", "raw"),
    "ns": ("x", "df", "knots"),
    "bs": ("x", "df", "knots", "degree"),
}
_PACKAGES = ("base", "stats", "splines")
_TRUTHS = {word: word.upper() for word in ("TRUE", "FALSE", "True", "False")}
_TRUTHS |= {"T": "TRUE", "F": "FALSE"}
_ADVICE = {
    _FACTORS: "It takes one column and no options, as in `C(block)`, and a term of its own. To "
    "choose the labels' order, make the column a pandas Categorical.",
    ("poly",): f"Write `poly(x, k)` or `poly(x, k, raw=TRUE)`, with `k` from 1 to {MAX_POWER}, as "
    "a term of its own. For two columns, write `poly(x, 2)*poly(z, 2)`.",
    ("ns", "bs"): f"Write `ns(x, df=k)` or `ns(x, knots=c(2, 5))`, with up to {MAX_POWER} columns, "
    "as a term of its own. `bs` also takes `degree`, from 1 to `df`. There are no other options.",
    ("s", "te", "ti", "lo", "spl", "rcs"): "There are no penalised smooths. Write `ns(x, 4)`.",
    ("offset",): "It takes one expression, and is a term of its own, as in `x + offset(log(n))`.",
    ("scale", "center"): "Write `scale(x)`, or `scale(x, scale=FALSE)` to centre it only.",
    ("cbind", "mvbind", "c"): "It can only be the whole left side, as in `cbind(y1, y2) ~ group`.",
    ("relevel", "reorder", "fct_relevel"): "The first label is the reference. To choose it, make "
    "the column a pandas Categorical with that label first.",
    ("mm",): "It takes two or more different columns, as in `(1|mm(g1, g2))`, and no options. To "
    "weight a member more, repeat its label in a further column.",
    ("mmc",): "A slope's covariate is the same for all of a row's members: `(x|mm(g1, g2))`.",
    ("interaction",): "Write `a:b`.",
    ("cut",): "Make the column in the table, as pandas' `cut` does.",
    ("dummy",): "Write the factor itself, or make a column of zeros and ones in the table.",
    ("diag",): "Write `(x||g)` for independent effects.",
    ("us", "cs", "ar1", "gr"): "Write `(x|g)` for correlated effects, or `(x||g)` for "
    "independent ones. `relationship` takes a known covariance among the levels.",
    ("Q",): "Put an awkward name in backticks.",
    ("np.log", "ln"): "Write `log(x)`.",
    ("logit",): "Write `qlogis(x)`.",
}


def _bad_call(function: str, advice: str = "") -> MmanovaError:
    known = ", ".join([*FUNCTIONS, *SUMMARIES, "scale", *_CURVES, "factor", "ordered", "offset"])
    advice = advice or next(
        (text for names, text in _ADVICE.items() if function in names),
        f"Compute it in the table, or use these functions: {known}.",
    )
    return MmanovaError(f"The formula's `{function[:200]}(...)` cannot be read. {advice}")


def _function(call: Expression) -> str:
    package, _, function = call.operation.rpartition("::")
    return function if package in _PACKAGES else call.operation


def by_parameter(call: Expression, parameters: Sequence[str], placed: int) -> dict[str, Expression]:
    """The arguments, of which the first parameter's must be there."""
    named = {each.keyword: replace(each, keyword="") for each in call.arguments if each.keyword}
    free = [name for name in parameters[:placed] if name not in named]
    found = named | dict(zip(free, (x for x in call.arguments if not x.keyword), strict=False))
    if len(found) < len(call.arguments) or not {parameters[0]} <= set(found) <= set(parameters):
        raise _bad_call(_function(call))
    return found


def truth(given: Expression) -> str | None:
    return _TRUTHS.get(given.name) if given.operation == "column" else None


class Calls:
    """Reads the trees of `Reader`. `find` gives the column that a name means, or an error."""

    def __init__(self, columns: Collection[str], find: Callable[[str], str]) -> None:
        self._columns, self._find = columns, find

    def variable(self, tree: Expression) -> Variable:
        """A term's variable, or a response."""
        try:
            return self._variable(tree)
        except MmanovaError:
            # A column may itself be called `log(x)`.
            alike = [name for name in self._columns if compact(name) == compact(tree.text)]
            if len(alike) == 1 and _function(tree) in (*FUNCTIONS, *_FACTORS, *_CURVES, "scale"):
                return Variable(alike[0])
            raise

    def computed(self, tree: Expression) -> Variable:
        """A column, or arithmetic that is taken as it stands."""
        inner = replace(self._of_columns(tree).inner, keyword="")
        return Variable(inner.text, expression=inner) if inner.arguments else Variable(inner.name)

    def _variable(self, tree: Expression) -> Variable:
        function = _function(tree)
        if function in _FACTORS:
            column = self._or_column(by_parameter(tree, ["x"], 1)["x"])
            if column.operation != "column":
                raise _bad_call(function)
            written = "" if function == "C" else _spelled(tree)
            form: Form = "ide" if function == "ide" else "factor"
            return Variable(self._find(column.name), form, written=written)
        if function == "mm":
            return self._membership(tree)
        if function in _CURVES:
            return replace(self._curve(function, tree), written=_spelled(tree))
        if function == "offset":
            argument = self._of_columns(by_parameter(tree, ["object"], 1)["object"])
            return Variable.of(argument, "offset")
        whole = self._of_columns(tree)
        return replace(_simplest(whole), written=_spelled(tree) if whole.arguments else "")

    def _membership(self, call: Expression) -> Variable:
        given = list(map(self._or_column, call.arguments))
        if any(each.keyword or each.operation != "column" for each in given):
            raise _bad_call("mm")
        members = tuple(self._find(each.name) for each in given)
        if not 2 <= len(set(members)) == len(members):
            raise _bad_call("mm")
        return Variable(f"mm({', '.join(map(quoted, members))})", "factor", members=members)

    def _curve(self, function: str, call: Expression) -> Variable:
        given = by_parameter(call, _CURVES[function], 2)
        argument = self._of_columns(given["x"])
        if function == "poly":
            raw = truth(given["raw"]) if "raw" in given else "FALSE"
            if raw is None:
                raise _bad_call(function)
            degree = self._count(function, given.get("degree"), 1)
            return replace(Variable.of(argument, "raw" if raw == "TRUE" else "poly"), power=degree)
        degree = self._count(function, given.get("degree"), 3)
        fewest = degree if function == "bs" else 1
        count, knots = self._count(function, given.get("df"), fewest), tuple[float, ...]()
        if "knots" in given:
            listed = (
                given["knots"].arguments if given["knots"].operation == "c" else [given["knots"]]
            )
            knots = tuple(sorted(self._number(function, each) for each in listed))
            count = fewest + len(knots)
        if not fewest <= count <= MAX_POWER or {"df", "knots"} <= set(given):
            raise _bad_call(function)
        spline = Variable.of(argument, "bs" if function == "bs" else "ns")
        return replace(spline, power=count, degree=degree, knots=knots)

    def _number(self, function: str, tree: Expression) -> float:
        try:
            resolved = self._arithmetic(tree)
        except MmanovaError:
            raise _bad_call(function) from None
        if resolved.columns or not math.isfinite(value := float(resolved.fitted({}).evaluate({}))):
            raise _bad_call(function)
        return value

    def _count(self, function: str, tree: Expression | None, default: int) -> int:
        value = default if tree is None else self._number(function, tree)
        if value not in range(1, MAX_POWER + 1):
            raise _bad_call(function)
        return int(value)

    def _or_column(self, tree: Expression) -> Expression:
        """Where only a column makes sense, a number such as 2020 may be the name of one."""
        is_name = tree.operation == "constant" and tree.name in self._columns
        return replace(tree, operation="column") if is_name else tree

    def _with_first_as_column(self, tree: Expression) -> Expression:
        if not tree.arguments:
            return self._or_column(tree)
        first, *others = tree.arguments
        return replace(tree, arguments=(self._with_first_as_column(first), *others))

    def _of_columns(self, tree: Expression) -> Expression:
        resolved = self._arithmetic(tree)
        if not resolved.columns:
            resolved = self._arithmetic(self._with_first_as_column(tree))
        if not resolved.columns:
            raise MmanovaError(
                f"`{tree.text[:200]}` uses no column. Remove it, or put it inside `I()` with one."
            )
        return resolved

    def _arithmetic(self, tree: Expression) -> Expression:
        """The tree with its names looked up, and nothing in it but what can be computed."""
        operation = _function(tree)
        if operation == "column":
            constant = _TRUTHS.get(tree.name, tree.name)
            if constant in CONSTANTS and tree.name not in self._columns and len(tree.name) > 1:
                return replace(tree, operation="constant", name=constant)
            return replace(tree, name=self._find(tree.name))
        if operation == "constant":
            if not math.isfinite(value := float(tree.name.removesuffix("L"))):
                raise MmanovaError(f"The number {tree.name[:40]} is too large. Correct it.")
            return replace(tree, name=r_number(value))
        if operation == "label":
            raise MmanovaError(
                f"A formula computes only with numbers, and {tree.name[:40]} is in quotes. Write "
                "a factor as a term of its own, and put an awkward name in backticks."
            )
        if operation == ":":
            raise MmanovaError("Inside a function, `:` makes no product. Write `I(x*z)`, or `x:z`.")
        if operation == "scale":
            return self._scale(tree)
        if operation in SUMMARIES:
            if [each.keyword for each in tree.arguments] not in ([""], ["", "na.rm"]):
                raise _bad_call(operation, "It takes one column. `pmin` and `pmax` go row by row.")
            return replace(
                tree, operation=operation, arguments=(self._of_columns(tree.arguments[0]),)
            )
        if operation not in OPERATORS:
            self._check_arguments(operation, tree.arguments)
        arguments = tuple(map(self._arithmetic, tree.arguments))
        return replace(tree, operation=operation, arguments=arguments)

    def _check_arguments(self, function: str, arguments: Sequence[Expression]) -> None:
        if function in self._columns and function not in (*FUNCTIONS, *_CURVES, *_FACTORS):
            raise MmanovaError(f"An operator is missing after `{function}`. Add `+`, `*` or `:`.")
        if function not in FUNCTIONS:
            raise _bad_call(function)
        signature = inspect.signature(FUNCTIONS[function])
        keywords = [each.keyword for each in arguments if each.keyword]
        with suppress(TypeError):
            signature.bind(*arguments[len(keywords) :], **dict.fromkeys(keywords))
            if len(set(keywords)) == len(keywords):
                return
        raise _bad_call(function, f"Write `{function}({', '.join(signature.parameters)})`.")

    def _scale(self, call: Expression) -> Expression:
        given = by_parameter(call, ["x", "center", "scale"], 3)
        options = [
            Expression("constant", name=truth(x) or r_number(self._number("scale", x)), keyword=key)
            for key, x in sorted(given.items())
            if key != "x" and truth(x) != "TRUE"
        ]
        return replace(call, operation="scale", arguments=(self._of_columns(given["x"]), *options))


def _spelled(tree: Expression) -> str:
    """A call as R names it."""

    def tidied(each: Expression) -> Expression:
        if each.operation == "constant":
            return replace(each, name=r_number(float(each.name.removesuffix("L"))))
        return replace(each, arguments=tuple(map(tidied, each.arguments)))

    return tidied(tree).text


def _simplest(whole: Expression) -> Variable:
    """Whole powers and `scale(x)` have forms of their own, which are centred with more care."""
    if whole.operation == "scale" and len(whole.arguments) == 1:
        return Variable.of(whole.arguments[0], "scale")
    if whole.operation == "I" and whole.inner.operation == "^":
        base, exponent = whole.inner.arguments
        if exponent.operation == "constant" and exponent.name in map(str, range(1, MAX_POWER + 1)):
            power = int(exponent.name)
            own = replace(Variable.of(base, "power"), power=power)
            return own if power > 1 else own.base
    return Variable.of(whole)

"""What the formula's terms are made of, and what they are called."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import prod

from mmanova_ppl.design.formula.contrasts import LabelsOf, with_contrasts
from mmanova_ppl.design.formula.expansion import MAX_TERMS, Bracket, Product
from mmanova_ppl.design.formula.names import compact
from mmanova_ppl.design.formula.parse import ParsedFormula
from mmanova_ppl.design.records import INTERCEPT, RESIDUAL
from mmanova_ppl.design.terms.covariates import Variable
from mmanova_ppl.support.errors import MmanovaError, unknown

_FACTOR_CALL = r"^(?:C|(?:as\.)?(?:factor|ordered))\((.*)\)$"
_CALLS = ("log(", "I(", "scale(", "poly(", "ns(", "ide(", f"{RESIDUAL}[")


@dataclass(frozen=True)
class Shape:
    """A term before it meets the rows.

    Attributes:
        copies: The factors that are written in `ide()`.
        bracket: In lme4's spelling, the names of the terms that vary together, itself included.
        covariate: The name of the product of its variables.
        is_outside: It is written outside every bracket.
        served: The places of the responses whose formulas have it, or None if all do.
    """

    factors: tuple[str, ...]
    variables: tuple[Variable, ...]
    copies: frozenset[str] = frozenset()
    bracket: tuple[str, ...] = field(default=(), compare=False)
    covariate: str | None = field(default=None, compare=False)
    is_outside: bool = field(default=False, compare=False)
    served: tuple[int, ...] | None = field(default=None, compare=False)

    def serves(self, response: int) -> bool:
        return self.served is None or response in self.served

    def covers(self, other: "Shape") -> bool:
        """Whether every response that has `other` has this too."""
        return self.served is None if other.served is None else all(map(self.serves, other.served))

    @cached_property
    def name(self) -> str:
        factors = [Variable(f, "ide" if f in self.copies else "plain") for f in self.factors]
        return product_name([*factors, *self.variables]) or INTERCEPT

    @cached_property
    def source(self) -> str:
        if not any(variable.part for variable in self.variables):
            return self.name
        return replace(self, variables=tuple(replace(v, part=0) for v in self.variables)).name

    @property
    def block(self) -> str | None:
        return " + ".join(self.bracket) if len(self.bracket) > 1 else None


def product_name(variables: Sequence[Variable]) -> str:
    """Backticks keep a column's name apart from the names that terms are given."""

    def clashes(name: str) -> bool:
        return ":" in name or name in (INTERCEPT, RESIDUAL) or name.startswith(_CALLS)

    return ":".join(
        f"`{each.name}`" if each == Variable(each.column) and clashes(each.name) else each.name
        for each in variables
    )


def _plain_factors(parsed: ParsedFormula, labels: Collection[str]) -> set[str]:
    """The columns that are factors where they are written without `C()`.

    One `C(x)` makes `x` a factor everywhere, unless the formula also asks for its slope.
    """
    wrapped = {v.column for term in parsed.terms for v in term if v.form in ("factor", "ide")}
    alone = {term[0] for term in parsed.terms if len(term) == 1}
    grouping = {v.column for bracket in parsed.brackets for v in bracket.factors}
    grouping |= {v.column for v in alone if v.form == "factor"}
    slopes = {v.column for v in alone if v.form == "plain"} & grouping
    slopes |= {v.column for each in parsed.brackets for effect in each.effects for v in effect}
    return (wrapped - slopes) | set(labels)


def columns_of(variable: Variable) -> list[Variable]:
    """The variable itself, or one for each column of a curve."""
    numbers = range(1, variable.power + 1)
    if variable.form == "raw":
        powers = [replace(variable, form="power", power=power) for power in numbers]
        return [
            replace(each, written=variable.written + str(number) * (variable.power > 1))
            for number, each in enumerate([powers[0].base, *powers[1:]], start=1)
        ]
    if variable.form in ("poly", "ns", "bs"):
        return [replace(variable, part=part) for part in numbers]
    return [variable]


class _Shapes:
    """The distinct shapes so far. `a:b` and `b:a` are one, which keeps its first spelling."""

    def __init__(self, parsed: ParsedFormula, labels: Collection[str]) -> None:
        self._factors, self._labels = _plain_factors(parsed, labels), labels
        # The terms of a block number their levels alike, so they name their factors in one order.
        blocks = [each for each in parsed.brackets if any(each.effects)]
        orders = [tuple(dict.fromkeys(v.column for v in each.factors)) for each in blocks]
        self._orders = {frozenset(order): order for order in orders}
        self._products: dict[frozenset[Variable], Product] = {}
        self.found: dict[object, Shape] = {}

    def is_factor(self, variable: Variable) -> bool:
        if variable == Variable(variable.column):
            return variable.column in self._factors
        labelled = [name for name in variable.columns if name in self._labels]
        if variable.form not in ("factor", "ide") and labelled:
            raise MmanovaError(
                f"`{variable.name}` needs numbers, but `{labelled[0]}` is a factor. "
                "Write the factor on its own, or make the column numeric."
            )
        return variable.form in ("factor", "ide")

    def of(self, term: Product) -> list[Shape]:
        """One shape, or one for each column of a curve."""
        factors = tuple(dict.fromkeys(each.column for each in term if self.is_factor(each)))
        factors = self._orders.get(frozenset(factors), factors)
        copies = frozenset(each.column for each in term if each.form == "ide")
        columns = [columns_of(each) for each in term if not self.is_factor(each)]
        if len(self.found) + prod(map(len, columns)) > 2 * MAX_TERMS:
            raise MmanovaError("The formula's curves have too many columns. Lower their `k`.")
        products = [self._products.setdefault(frozenset(p), p) for p in product(*columns)]
        return [
            self.found.setdefault((frozenset(factors), copies, p), Shape(factors, p, copies))
            for p in products
        ]

    def of_bracket(self, bracket: Bracket) -> list[Shape]:
        return [shape for effect in bracket.effects for shape in self.of(bracket.factors + effect)]


def _with_trends_renamed(shapes: Sequence[Shape]) -> list[Shape]:
    """Call the slope `I(x)` where it would share its name with the factor `x`."""
    spelled = [frozenset([*s.factors, *(v.name for v in s.variables)]) for s in shapes]
    clashing = {
        name
        for shape, names in zip(shapes, spelled, strict=True)
        if spelled.count(names) > 1
        for name in shape.factors
    }

    if not clashing:
        return list(shapes)

    def renamed(each: Variable) -> Variable:
        clashes = each.form == "plain" and each.column in clashing
        return replace(each, form="power") if clashes else each

    return [replace(shape, variables=tuple(map(renamed, shape.variables))) for shape in shapes]


def _check_comparisons(shapes: Sequence[Shape]) -> None:
    """A comparison is one column here. In R it is a factor, which can have two."""
    present = {(frozenset(each.factors), frozenset(each.variables)) for each in shapes}
    for shape in shapes:
        for variable in (each for each in shape.variables if each.is_logical):
            if (frozenset(shape.factors), frozenset(shape.variables) - {variable}) not in present:
                raise MmanovaError(
                    f"`{shape.name}` needs the term without `{variable.name}` beside it. Add "
                    f"that, or write `as.numeric({variable.argument.text})` for zeros and ones."
                )


def _check_names(shapes: Sequence[Shape]) -> None:
    """A column that is called `sqrt(x)`, or `condB`, would share its name with a computed one."""
    named: dict[str, Variable] = {}
    for variable in (each for shape in shapes for each in shape.variables):
        name = product_name([variable])
        if (other := named.setdefault(name, variable)) != variable:
            twice = variable.contrast and other.column == variable.column
            raise MmanovaError(
                f"Two different columns of the model would both be called `{name}`. "
                + ("Write the factor one way." if twice else "Rename the table's column.")
            )


def shapes_of(parsed: ParsedFormula, labels: Collection[str], labels_of: LabelsOf) -> list[Shape]:
    """Any intercept and each distinct term, given which columns hold labels and not numbers."""
    parsed = with_contrasts(parsed, _Shapes(parsed, labels).is_factor, labels_of)
    maker = _Shapes(parsed, labels)
    # In `0 + f` the factor's levels span the mean, so only the coefficients' coding changes.
    if parsed.has_intercept or any(all(map(maker.is_factor, term)) for term in parsed.outside):
        maker.of(())
    for term in parsed.terms:
        maker.of(term)
    outside = {shape for term in parsed.outside for shape in maker.of(term)}
    written = list(maker.found.values())
    _check_comparisons(written)
    _check_names(written)
    shapes = dict(zip(written, _with_trends_renamed(written), strict=True))
    brackets: dict[str, tuple[str, ...]] = {}
    for members in sorted(map(maker.of_bracket, parsed.brackets), key=len, reverse=True):
        names = tuple(shape.name for each, shape in shapes.items() if each in members)
        for name in names:
            if not set(names) <= set(brackets.setdefault(name, names)):
                raise MmanovaError(
                    f"`{name}` is in two brackets. Join them, as in `(1 + x + z|g)`, or leave "
                    "one without its intercept, as in `(0 + z|g)`."
                )
    return [
        replace(
            shape,
            bracket=brackets.get(shape.name, ()),
            covariate=product_name(shape.variables) or None,
            is_outside=each in outside,
        )
        for each, shape in shapes.items()
    ]


def _parts(name: str) -> frozenset[str]:
    pieces = re.findall(r"(?:`[^`]*`|[^:`])+", name)
    bare = (re.sub(_FACTOR_CALL, r"\1", piece.strip()) for piece in pieces)
    return frozenset(map(compact, bare))


def find_names(text: object, names: Sequence[str]) -> list[str]:
    """The terms that a text may mean, whatever the order of its factors and with or without C()."""
    if text in names:
        return [str(text)]
    return [name for name in names if isinstance(text, str) and _parts(name) == _parts(text)]


def find_name(text: object, names: Sequence[str], option: str) -> str:
    """The one term that a user means."""
    matches = find_names(text, names)
    if len(matches) != 1:
        raise MmanovaError(f"In `{option}`: {unknown('term', text, names)}")
    return matches[0]


def by_name(given: object, names: Sequence[str], option: str) -> dict[str, object]:
    """A user's mapping from terms to settings, under the terms' own names."""
    if not isinstance(given, Mapping):
        raise MmanovaError(f"`{option}` takes a dict with an entry for each term that has one.")
    found = {find_name(text, names, option): value for text, value in given.items()}
    if len(found) < len(given):
        raise MmanovaError(f"`{option}` names one term twice. Keep one of the two entries.")
    return found

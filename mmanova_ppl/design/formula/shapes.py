"""What the formula's terms are made of, and what they are called."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from mmanova_ppl.design.records import INTERCEPT, RESIDUAL, Variable
from mmanova_ppl.support.errors import MmanovaError, unknown


@dataclass(frozen=True)
class Shape:
    """A term before it meets the rows."""

    factors: tuple[str, ...]
    variables: tuple[Variable, ...]

    @property
    def covariate(self) -> str | None:
        return ":".join(map(_spelling, self.variables)) or None

    @property
    def name(self) -> str:
        parts = [*(Variable(factor) for factor in self.factors), *self.variables]
        return ":".join(map(_spelling, parts)) or INTERCEPT


def _spelling(variable: Variable) -> str:
    """Backticks keep a column's name apart from the names that terms are given."""
    name = variable.name
    clashes = ":" in name or name in (INTERCEPT, RESIDUAL) or name.startswith(("log(", "I("))
    return f"`{name}`" if variable.form == "plain" and clashes else name


def shapes_of(terms: Iterable[Sequence[Variable]], factors: Collection[str]) -> list[Shape]:
    """The intercept and each distinct term, given which columns are factors."""
    shapes = {(frozenset[str](), frozenset[Variable]()): Shape((), ())}
    # One order for each product, so that `x:z` and `z:x` are one covariate.
    products: dict[frozenset[Variable], tuple[Variable, ...]] = {}
    for term in terms:
        for variable in term:
            if variable.column in factors and variable.form in ("log", "power"):
                raise MmanovaError(
                    f"`{variable.name}` needs numbers, but `{variable.column}` is a factor. "
                    "Write the factor on its own, or make the column numeric."
                )
        grouping = tuple(dict.fromkeys(each.column for each in term if each.column in factors))
        numeric = tuple(each for each in term if each.column not in factors)
        numeric = products.setdefault(frozenset(numeric), numeric)
        shapes.setdefault((frozenset(grouping), frozenset(numeric)), Shape(grouping, numeric))
    return list(shapes.values())


def _parts(name: str) -> frozenset[str]:
    pieces = re.findall(r"(?:`[^`]*`|[^:`])+", name)
    bare = (re.sub(r"^C\((.*)\)$", r"\1", piece.strip()) for piece in pieces)
    return frozenset(re.sub(r"[`\s]", "", piece) for piece in bare)


def find_name(text: object, names: Sequence[str], option: str) -> str:
    """The term that a user means, whatever the order of its factors and with or without C()."""
    if text in names:
        return str(text)
    matches = [name for name in names if isinstance(text, str) and _parts(name) == _parts(text)]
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

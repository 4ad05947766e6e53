"""A list of formulas, in which each response has the terms of its own formula and no others."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any, TypeAlias

from mmanova_ppl.design.formula.parse import ParsedFormula, parse_formula
from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import INTERCEPT
from mmanova_ppl.support.errors import MmanovaError

Formulas: TypeAlias = str | Sequence[str]


def formula_text(formula: Formulas) -> str:
    """One text for them all, with `;` between formulas. It reads back as the same list."""
    if not isinstance(formula, list | tuple):
        return formula  # type: ignore[return-value]
    if not formula or not all(isinstance(each, str) for each in formula):
        raise MmanovaError('A list of formulas holds texts, as in ["y1 ~ a", "y2 ~ a + x"].')
    return "; ".join(formula)


def split_formulas(text: str) -> list[str]:
    if not isinstance(text, str) or text.count("~") < 2:
        return [text]
    cuts = [match.start() for match in re.finditer(r"`[^`]*`|;", text) if match[0] == ";"]
    bounds = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[start + 1 : end].strip() for start, end in bounds]


def parse_formulas(text: str, columns: Sequence[str]) -> list[ParsedFormula]:
    texts, formulas = split_formulas(text), []
    for place, each in enumerate(texts, 1):
        try:
            formulas.append(parse_formula(each, columns))
        except MmanovaError as error:
            if len(texts) == 1:
                raise
            raise MmanovaError(f"In formula {place}: {error}") from None
    return formulas


def combined(formulas: Sequence[ParsedFormula]) -> ParsedFormula:
    """All the responses, against all the terms."""
    first, *others = formulas
    if not others:
        return first
    if any(each.responses is None for each in formulas):
        raise MmanovaError("In a list of formulas, `.` cannot stand for the responses. Name them.")
    responses = [response for each in formulas for response in each.responses or ()]
    for response in (each for each in responses if responses.count(each) > 1):
        raise MmanovaError(f"The response `{response.name}` has two formulas. Give it one.")
    for field, words in (("has_intercept", "`0 +` or `- 1`"), ("has_strata", "`Error(...)`")):
        if len({getattr(each, field) for each in formulas}) > 1:
            raise MmanovaError(f"Only some of the formulas have {words}. Write it in all or none.")
    if len({frozenset(each.offsets) for each in formulas}) > 1:
        raise MmanovaError(
            "The formulas have different offsets. Take each from its response, as in `I(y - z) ~`."
        )
    joined: dict[str, Any] = {
        field: tuple(dict.fromkeys(chain.from_iterable(getattr(each, field) for each in formulas)))
        for field in ("terms", "brackets", "outside", "standard_errors", "notes")
    }
    return replace(first, responses=tuple(responses), **joined)


def _spelled_alike(formulas: Sequence[list[Shape]]) -> list[list[Shape]]:
    """`b:a` takes the spelling of an earlier formula's `a:b`."""
    factors: dict[frozenset[str], tuple[str, ...]] = {}
    products: dict[frozenset[object], Shape] = {}

    def respelled(shape: Shape) -> Shape:
        first = products.setdefault(frozenset(shape.variables), shape)
        order = factors.setdefault(frozenset(shape.factors), shape.factors)
        return replace(shape, factors=order, variables=first.variables, covariate=first.covariate)

    found = []
    for shapes in formulas:
        new = {shape.name: respelled(shape) for shape in shapes}
        found.append(
            [replace(s, bracket=tuple(new[name].name for name in s.bracket)) for s in new.values()]
        )
    return found


def _check_same_term(first: Shape, second: Shape) -> None:
    if first != second:
        raise MmanovaError(
            f"`{first.source}` means one thing in one formula and another in the next, as when a "
            "column is both a factor and a covariate. Copy that column under a second name."
        )
    if bool(first.bracket) != bool(second.bracket):
        raise MmanovaError(
            f"`{first.source}` is in a bracket in one formula, and outside in another. Write it "
            "the same way in both, or copy its column under a second name."
        )


def _joined_brackets(formulas: Sequence[list[Shape]], names: Sequence[str]) -> dict[str, tuple]:
    """Brackets that share a term are one, as `(1|g)`, `(x|g)` and `(z|g)` of three formulas are."""
    together: dict[str, set[str]] = {name: set() for name in names}
    for shape in chain.from_iterable(formulas):
        members = set(shape.bracket).union(*(together[name] for name in shape.bracket))
        together |= dict.fromkeys(members, members)
    for shapes in formulas:
        own = {shape.name for shape in shapes}
        for shape in shapes:
            if extra := sorted(together[shape.name] & own - set(shape.bracket)):
                raise MmanovaError(
                    f"`{shape.name}` and `{extra[0]}` are independent in one formula, and "
                    "correlated through the brackets of others. Write them the same way in all."
                )
    return {name: tuple(each for each in names if each in together[name]) for name in names}


def merged_shapes(formulas: Sequence[ParsedFormula], own: Sequence[list[Shape]]) -> list[Shape]:
    """Each formula's `own` shapes, once each, with the responses that they serve."""
    if len(own) == 1:
        return own[0]
    own = _spelled_alike(own)
    ends = [0, *accumulate(len(each.responses or ()) for each in formulas)]
    found: dict[str, Shape] = {}
    served: dict[str, list[int]] = {}
    for place, shapes in enumerate(own):
        for shape in shapes:
            _check_same_term(found.setdefault(shape.name, shape), shape)
            served.setdefault(shape.name, []).extend(range(ends[place], ends[place + 1]))
    partial = {name: tuple(places) for name, places in served.items() if len(places) < ends[-1]}
    # The first formula's order stands, but that the terms of a lower degree come first.
    shapes = list(found.values())
    if partial:
        shapes.sort(key=lambda shape: len(shape.factors) + len(shape.variables))
    brackets = _joined_brackets(own, [shape.name for shape in shapes])
    return [replace(s, bracket=brackets[s.name], served=partial.get(s.name)) for s in shapes]


def shapes_of_each_formula(shapes: Sequence[Shape], count: int) -> list[list[Shape]]:
    """The distinct sets of shapes that the `count` responses have, as if each stood alone."""
    if all(shape.served is None for shape in shapes):
        return [list(shapes)]
    sets = dict.fromkeys(tuple(s for s in shapes if s.serves(place)) for place in range(count))
    found = []
    for own in sets:
        names = {shape.name for shape in own}
        found.append([replace(s, bracket=tuple(n for n in s.bracket if n in names)) for s in own])
    return found


def check_partial_terms(
    parsed: ParsedFormula,
    shapes: Sequence[Shape],
    fixed: Collection[str],
    matrices: Collection[str],
) -> None:
    """Refuse the terms that cannot serve only some responses."""
    partial = [shape for shape in shapes if shape.served is not None]
    for shape in (s for s in partial if any(each.column in matrices for each in s.variables)):
        raise MmanovaError(
            f"`{shape.source}` has a matrix covariate, which mixes the responses. Write it in "
            "every formula."
        )
    if partial and not parsed.has_intercept and shapes[0].name == INTERCEPT:
        means = [shape for shape in shapes if shape.name in fixed and not shape.variables]
        for place, response in enumerate(parsed.responses or ()):
            if not any(shape.serves(place) for shape in means):
                raise MmanovaError(
                    "Only some of the formulas have a fixed factor in the mean's place. Give "
                    f"`{response.name}` one, or leave out `0 +`."
                )

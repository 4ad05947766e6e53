"""Which terms are fixed: those that `fixed` names, and those that the formula makes so."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import TypeAlias

from mmanova_ppl.design.formula.parse import ParsedFormula, parse_terms
from mmanova_ppl.design.formula.shapes import Shape, columns_of, find_name, find_names, product_name
from mmanova_ppl.support.errors import MmanovaError, listing, unknown
from mmanova_ppl.support.notes import routine

Fixed: TypeAlias = bool | str | Iterable[str] | None


def _meant_by(text: object, names: Sequence[str], columns: Sequence[str]) -> list[str]:
    """One term by its name, or all that a right side such as `a*b` expands to."""
    if find_names(text, names) or not isinstance(text, str):
        return [find_name(text, names, "fixed")]
    try:
        parsed = parse_terms(text.strip().removeprefix("~"), columns)
    except MmanovaError as error:
        cause = error if set(text) & set("+-*/^~(") else unknown("term", text, names)
        raise MmanovaError(f"In `fixed`: {cause}") from None
    terms = (each for term in parsed.terms for each in product(*map(columns_of, term)))
    return [find_name(product_name(term), names, "fixed") for term in terms]


def _named(listed: Iterable[object], shapes: Sequence[Shape], columns: Sequence[str]) -> set[str]:
    names = [*dict.fromkeys(name for each in shapes for name in (each.source, each.name))]
    fixed = set()
    for name in (name for text in listed for name in _meant_by(text, names, columns)):
        for shape in (each for each in shapes if name in (each.name, each.source)):
            if shape.block:
                raise MmanovaError(
                    f"`{name}` is correlated with other terms in its bracket, so it cannot be "
                    "fixed. Take it out of `fixed`, or write it outside the bracket."
                )
            # In `year + (1|year)`, it is the slope that is meant.
            slope = f"I({name})"
            fixed.add(slope if shape.bracket and slope in names else shape.name)
    return fixed


def _outside_brackets(shapes: Sequence[Shape]) -> list[Shape]:
    for shape in shapes:
        if shape.is_outside and shape.bracket:
            raise MmanovaError(
                f"`{shape.source}` is both in a bracket and outside it, and a term cannot be both "
                "sampled and fixed. Keep one of the two."
            )
    return [shape for shape in shapes if shape.is_outside]


def fixed_terms(
    fixed: Fixed,
    parsed: ParsedFormula,
    shapes: Sequence[Shape],
    columns: Sequence[str],
) -> tuple[set[str], list[str]]:
    """Their names, and notes on those that `fixed` did not ask for."""
    listed = [*fixed] if isinstance(fixed, Iterable) and not isinstance(fixed, str) else [fixed]
    names = _named((x for x in listed if not isinstance(x, bool | None)), shapes, columns)
    notes: list[str] = []
    if any(each is True for each in listed):
        names |= {shape.name for shape in _outside_brackets(shapes)}
    if parsed.has_strata:
        outside = [shape for shape in shapes if shape.is_outside and not shape.bracket]
        names |= {shape.name for shape in outside}
        sources = listing(dict.fromkeys(shape.source for shape in outside))
        notes.append(
            routine(f"`Error(...)` is read as `(1|...)`, and the other terms are fixed: {sources}.")
        )
    means = [shape for shape in shapes if shape.is_outside and not shape.variables]
    if means and not parsed.has_intercept and not any(shape.name in names for shape in means):
        name = _outside_brackets(means[:1])[0].name
        names.add(name)
        notes.append(routine(f"With no intercept, `{name}` is fixed: each level has its own mean."))
    coded = {each.column for shape in shapes for each in shape.variables if each.contrast}
    treatments = [
        shape
        for shape in shapes
        if shape.factors and coded.issuperset(shape.factors) and not shape.bracket
        if shape.name not in names
    ]
    if treatments:
        names |= {shape.name for shape in treatments}
        sources = listing(dict.fromkeys(shape.source for shape in treatments))
        notes.append(routine(f"A factor that stands before a `|` is fixed outside it: {sources}."))
    return names, notes

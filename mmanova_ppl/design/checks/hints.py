"""Short notes on the usual slips in a formula or a table. None of them changes the model."""

import re
from collections.abc import Collection, Sequence

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.tables.table import Table

_TRAITS = re.compile(
    r"(trait|variable|measure|measurement|outcome|response|metric|analyte)s?([ _.]?name)?",
    re.IGNORECASE,
)


def _outside_brackets(design: Structure, shapes: Sequence[Shape]) -> list[Term]:
    """The batches that the formula does not say are samples."""
    bracketed = {shape.name for shape in shapes if shape.bracket}
    return [
        term
        for term in design.batches
        if term.factors and term.name not in bracketed and term.relationship is None
    ]


def _fixed_factors(design: Structure) -> set[str]:
    mains = [term for term in design.terms if len(term.factors) == 1 and not term.covariate]
    return {term.factors[0] for term in mains if term.flat}


def _fixing(design: Structure, outside: Sequence[Term], factors: Collection[str]) -> str:
    """The option that keeps what is fixed, and adds the terms of these factors alone."""
    terms = [t for t in design.terms if (t.flat or t in outside) and t.factors]
    chosen = dict.fromkeys(t.source for t in terms if t.flat or set(t.factors) <= set(factors))
    return f"fixed={list(chosen)} (--fixed)".replace("'", '"')


def fixed_hints(design: Structure, shapes: Sequence[Shape], text: Collection[str]) -> list[str]:
    """Batches that are probably treatments. `text` holds the columns that are not numbers."""
    bracketed, outside = any(shape.bracket for shape in shapes), _outside_brackets(design, shapes)
    names = [
        term.name
        for term in outside
        if len(term.factors) == 1 and not term.covariate and term.factors[0] in text
        if term.n_observed <= 3 or bracketed
    ]
    if not names:
        return []
    suspects = {design.term(name).factors[0] for name in names} | _fixed_factors(design)
    why = "outside the brackets" if bracketed else "with two or three levels"
    return [
        f"Taken as a sample of levels, though {why}: {listing(names)}. If these are the only "
        f"levels of interest, give {_fixing(design, outside, suspects)}."
    ]


def interaction_hints(design: Structure, shapes: Sequence[Shape]) -> list[str]:
    """Interactions and slopes that are left a sample, though all their factors are fixed."""
    fixed, outside = _fixed_factors(design), _outside_brackets(design, shapes)
    names = dict.fromkeys(term.source for term in outside if set(term.factors) <= fixed)
    if not names:
        return []
    return [
        f"Taken as a sample of levels and shrunk, though made of fixed factors: {listing(names)}. "
        f"For the usual fixed interaction, give {_fixing(design, outside, fixed)}."
    ]


def relationship_hints(design: Structure) -> list[str]:
    """Slopes, or intercepts, that lack the relationship of another term on the same levels."""
    related = {frozenset(t.factors): t for t in design.batches[::-1] if t.relationship is not None}
    lacking: dict[str, list[str]] = {}
    for term in design.batches:
        other = related.get(frozenset(term.factors))
        # Two terms with the same covariate are the related and the unrelated part of one effect.
        if other is not None and term.relationship is None and term.covariate != other.covariate:
            lacking.setdefault(other.source, []).append(term.source)
    return [
        f"`{source}` has a relationship, but the levels of {listing(dict.fromkeys(names))} are "
        f'taken as unrelated. To relate them too, add "{names[0]}" to `relationship`.'
        for source, names in lacking.items()
    ]


def _holds_text(table: Table, column: str) -> bool:
    try:
        return not table.is_numeric(column)
    except MmanovaError:
        return False


def long_table_hints(responses: Sequence[str], table: Table) -> list[str]:
    """One response beside a column of the names of what was measured."""
    if len(responses) > 1:
        return []
    names = [
        name
        for name in table.columns
        if _TRAITS.fullmatch(name) or (name, *responses) == ("name", "value")
        if _holds_text(table, name)
    ]
    return [
        f"If `{name}` names what `{responses[0]}` measures, the table is long and its traits are "
        "fitted as one response. Give each trait a column, as pandas' `pivot` does."
        for name in names[:1]
    ]

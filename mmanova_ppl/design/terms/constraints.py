"""Which batches sum to zero, and over which factors."""

from collections.abc import Collection, Sequence

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Term
from mmanova_ppl.support.errors import listing
from mmanova_ppl.support.notes import routine


def _is_interaction(shape: Shape | Term) -> bool:
    return len(shape.factors) + bool(shape.covariate) > 1


def _centred_over(
    shape: Shape, shapes: Sequence[Shape], fixed: Sequence[Shape], interactions: str | None
) -> tuple[str, ...]:
    if interactions == "free" or (interactions is None and shape.bracket):
        return ()
    present = {(frozenset(each.factors), each.covariate) for each in shapes}
    treatments = [
        each
        for each in fixed
        if set(each.factors) <= set(shape.factors) and set(each.variables) <= set(shape.variables)
    ]
    fixed_factors = {
        each.factors[0] for each in treatments if not _is_interaction(each) if each.factors
    }
    return tuple(
        name
        for name in shape.factors
        if (frozenset([name]), None) in present
        and (frozenset(shape.factors) - {name}, shape.covariate) in present
        # A zero sum over sampled levels would leave a treatment only the residual to meet.
        and (name in fixed_factors or all(name in each.factors for each in treatments))
    )


def centred_factors(
    shapes: Sequence[Shape],
    fixed: Collection[str],
    unconstrained: Collection[str],
    interactions: str | None,
) -> dict[str, tuple[str, ...]]:
    """By term, the factors f over which it sums to zero: f and the term without f are terms too.

    `fixed` holds the terms that the user made so.
    """
    listed = [each for each in shapes if each.name in fixed and (each.factors or each.variables)]
    own = {
        s.name: () if s.name in unconstrained else _centred_over(s, shapes, listed, interactions)
        for s in shapes
    }
    return {
        shape.name: tuple(
            factor
            for factor in own[shape.name]
            if all(factor in own.get(name, ()) for name in shape.bracket)
        )
        for shape in shapes
    }


def constraint_notes(terms: Sequence[Term]) -> list[str]:
    """What the zero sums of interactions do to the main effects."""
    fixed = {t.factors[0] for t in terms if t.flat and t.factors and not _is_interaction(t)}
    centred = [term for term in terms if term.centred and _is_interaction(term)]
    restricted = [t for t in centred if set(t.centred) <= fixed and not set(t.factors) <= fixed]
    other = 'interactions="free" (--interactions free) centres nothing, as in lme4.'
    notes: list[str] = []
    if names := dict.fromkeys(term.source for term in centred if term not in restricted):
        note = (
            f"{listing(names)} {'is' if len(names) == 1 else 'are'} centred (summing to zero), so "
            "main effects and common slopes are averages over the levels in this table: their "
            f"variances include a part of the interaction's, and their contrasts do not. {other}"
        )
        notes.append(routine(note))
    if names := dict.fromkeys(term.source for term in restricted):
        notes.append(
            f"{listing(names)} {'is' if len(names) == 1 else 'are'} centred over fixed factors "
            "only, so fixed contrasts carry the interaction's variance, and the variance of a "
            f"sampled main effect includes a part of it. {other}"
        )
    return notes

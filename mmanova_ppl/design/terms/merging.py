"""One set of terms from those of several formulas, each of which was analysed on its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.margins import contrasts_of
from mmanova_ppl.support.errors import MmanovaError


def _have_one_span(name: str, first: Structure, second: Structure) -> bool:
    one, other = first.term(name), second.term(name)
    if set(one.margins) != set(other.margins) or one.df != other.df:
        return False
    if one.basis is None and other.basis is None:
        return True
    left, right = first.flat_basis(one), second.flat_basis(other)
    return np.allclose(right @ (right.T @ left), left, atol=1e-8)


def _common(names: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(name for name in names[0] if all(name in each for each in names))


def _merged(shape: Shape, parts: Sequence[Structure]) -> Term:
    """A term of these formulas. It keeps the margins that they all have, and their least df."""
    own = [part.term(shape.name) for part in parts]
    first = own[0]
    if any(term.centred != first.centred for term in own):
        raise MmanovaError(
            f"`{shape.source}` sums to zero over different factors in two formulas. Write the same "
            'coarser terms beside it in both, or use interactions="free" (--interactions free).'
        )
    if first.flat and not all(_have_one_span(shape.name, parts[0], each) for each in parts[1:]):
        raise MmanovaError(
            f"The fixed term `{shape.source}` overlaps other terms in one formula, and not the "
            "same ones in another. Write those beside it in both formulas, or in neither."
        )
    margins, held = _common([t.margins for t in own]), _common([t.held_margins for t in own])
    df = first.df
    if (margins, held) != (first.margins, first.held_margins):
        df = contrasts_of(first, list(map(parts[0].term, margins + held)), parts[0].cells).rank
    return replace(
        first,
        margins=margins,
        held_margins=held,
        finer=tuple(dict.fromkeys(name for term in own for name in term.finer)),
        df=df,
        free_df=min(term.free_df for term in own),
        basis=next((term.basis for term in own if term.basis is not None), None),
        block=shape.block,
        served=shape.served,
    )


def merged_structure(shapes: Sequence[Shape], parts: Sequence[Structure]) -> Structure:
    """From each formula's own structure, on the same rows. A shape that none kept is left out."""
    terms = []
    for shape in shapes:
        if having := [each for each in parts if any(t.name == shape.name for t in each.terms)]:
            terms.append(_merged(shape, having))
    for term in (each for each in terms if each.block):
        if any(other.centred != term.centred for other in terms if other.block == term.block):
            raise MmanovaError(
                f"The terms of `{term.block}` would not sum to zero alike. Leave out "
                "`interactions`, so that brackets are free."
            )
    return replace(parts[0], terms=tuple(terms), known_contrasts={})

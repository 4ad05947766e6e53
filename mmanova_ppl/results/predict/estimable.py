"""Which sums of the fixed terms the table determines: those in the span of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.gram import GramSolver
from mmanova_ppl.results.predict.parts import Part
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.errors import listing

# Relative to the size of its summands, a sum this small is rounding.
ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Inestimable:
    """The rows that the table does not determine, and a clause that says why."""

    rows: Booleans
    reason: str


def unseen_direction(design: Design, terms: Sequence[Term]) -> dict[str, Floats]:
    """A generic change in these terms' levels, (level, 1), that moves no row of the table."""
    terms = sorted(terms, key=lambda term: -term.n_levels)
    gram = sparse.block_array([[design.cells.gram(a, b) for b in terms] for a in terms]).tocsr()
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    start = np.random.default_rng(0).standard_normal((len(lengths), 1)) / lengths[:, None]
    change = start - GramSolver(gram, terms[0].n_levels).solve(gram @ start)
    change[np.abs(change[:, 0]) * lengths < ROUNDING] = 0
    pieces = np.split(change, np.cumsum([term.n_levels for term in terms])[:-1])
    return {term.name: piece for term, piece in zip(terms, pieces, strict=True)}


def _moved_by(parts: Sequence[Part], changes: Sequence[Floats]) -> Booleans:
    pairs = list(zip(parts, changes, strict=True))
    moved = sum(part.times(change) for part, change in pairs)
    size = sum(replace(p, weights=abs(p.weights)).times(np.abs(change)) for p, change in pairs)
    return np.ravel(np.abs(moved) > ROUNDING * size)


def inestimable(design: Design, parts: Sequence[Part]) -> Inestimable:
    flats = [part for part in parts if part.term.flat]
    rows, reasons = np.zeros(parts[0].weights.shape[0], dtype=bool), []
    for part in flats:
        if (empty := part.places < 0).any():
            change = np.random.default_rng(0).standard_normal((len(empty), 1)) * empty[:, None]
            moved = _moved_by([part], [change])
            if (moved & ~rows).any():
                weights = part.weights[np.flatnonzero(moved)]
                weights = weights if part.averages is None else weights @ part.averages
                needed = part.cells[empty & (abs(weights).sum(axis=0) > ROUNDING)]
                reasons.append(f"`{part.term.name}` has no rows in {listing(part.names(needed))}")
            rows |= moved
    for response, *_ in design.alike_responses:
        if not (own := [part for part in flats if part.term.serves(response)]):
            continue
        direction = unseen_direction(design, [t for t in design.terms_of(response) if t.flat])
        changes = [direction[p.term.name][p.places] * (p.places >= 0)[:, None] for p in own]
        if (moved := _moved_by(own, changes) & ~rows).any():
            names = [part.term.name for part in own if part.term.factors or part.term.covariate]
            reasons.append(f"the table cannot separate the fixed terms {listing(names)}")
            rows |= moved
    return Inestimable(rows, "; ".join(reasons))


def without_empty_cells(part: Part) -> Part:
    """A fixed term's part less the cells without rows, which an estimable sum does not need."""
    if not part.term.flat or (fitted := part.places >= 0).all():
        return part
    assert part.averages is not None
    return replace(part, cells=part.cells[fitted], averages=part.averages[:, fitted])

"""Decide from the cells whether the closed form applies, and say why not."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mmanova_ppl.design.records import Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.margins import parent_levels, probe
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import counted

# Above rounding error, and below one stray row in a hundred million.
TOLERANCE = 1e-10


def is_equally_replicated(design: Structure, term: Term) -> bool:
    spread = np.ptp(design.cells.replications(term))
    return bool(spread <= TOLERANCE * term.replication) and _meet_equally(design, term, term)


def _meet_equally(design: Structure, left: Term, right: Term) -> bool:
    """Whether Zᵀ Z is r I on the contrasts, as when each pair of members shares as many rows."""
    cells = design.cells
    if not cells.has_members(left):
        return True
    contrast = _contrast(design, left)
    r = (cells.concentrations(left) * cells.weights(left, right)).sum() / left.n_observed
    gap = np.abs(cells.times(left, right, contrast) - r * contrast).max()
    return bool(gap <= TOLERANCE * np.sqrt(left.replication * right.replication))


def _contrast(design: Structure, term: Term) -> Floats:
    return design.contrasts(term).project(probe(term.n_levels))


def oblique_pairs(design: Structure) -> list[tuple[Term, Term]]:
    """The pairs of terms whose contrast spaces are not orthogonal."""
    contrasts = {term.name: _contrast(design, term) for term in design.terms}
    # What an overlap would be for a generic contrast, were the two spaces the same.
    norms = {t.name: np.sqrt(t.replication * np.mean(contrasts[t.name] ** 2)) for t in design.terms}
    # Terms with a factor come first, so that each is the left of its pair.
    ordered = sorted(design.terms, key=lambda term: not term.factors)
    pairs = []
    for place, left in enumerate(ordered):
        rights = [r for r in ordered[place + 1 :] if left.factors or not (left.flat and r.flat)]
        if rights:
            overlaps = np.hstack([design.cells.times(left, r, contrasts[r.name]) for r in rights])
            lengths = np.linalg.norm(design.contrasts(left).project(overlaps), axis=0)
            pairs += [
                (left, right)
                for right, length in zip(rights, lengths, strict=True)
                if length > TOLERANCE * np.sqrt(left.replication) * norms[right.name]
            ]
    return pairs


def _cell(design: Structure, *places: tuple[Term, int]) -> str:
    labels = {
        name: design.factors[name].labels[code]
        for term, level in places
        for name, code in zip(term.factors, term.levels[level], strict=True)
    }
    return f"({', '.join(f'{name} = {label}' for name, label in labels.items())})"


def _why_unequal(design: Structure, term: Term) -> str:
    if design.cells.has_members(term):
        if term.df == term.n_observed:
            return f"The levels of `{term.name}` share rows, and no other term holds their mean."
        return f"Not every pair of levels of `{term.name}` shares rows equally."
    empty = np.flatnonzero(~term.observed)
    if len(empty):
        examples = ", ".join(_cell(design, (term, level)) for level in empty[:3])
        more = f" and {len(empty) - 3:,} more" if len(empty) > 3 else ""
        return f"`{term.name}` has {counted(len(empty), 'empty cell')}: {examples}{more}."
    totals = design.cells.replications(term)
    ends = [
        f"{_cell(design, (term, level))} has "
        + (f"Σx² = {totals[level]:.10g}" if term.covariate else counted(int(totals[level]), "row"))
        for level in (int(totals.argmin()), int(totals.argmax()))
    ]
    return f"`{term.name}` is not equally replicated: {ends[0]}, and {ends[1]}."


def _why_oblique(design: Structure, left: Term, right: Term) -> str:
    opening = f"`{left.name}` and `{right.name}` are not orthogonal"
    if not left.factors or design.cells.has_members(left) or design.cells.has_members(right):
        return f"{opening}: they are correlated over the rows."
    if left.covariate or right.covariate or not right.factors:
        covariates = dict.fromkeys(f"`{t.covariate}`" for t in (left, right) if t.covariate)
        subject = " times ".join(covariates) or "the number of rows"
        return f"{opening}: {subject} is not spread alike over the levels."
    shared = [name for name in left.factors if name in right.factors]
    if shared and not any(set(term.factors) == set(shared) for term in design.terms):
        return f"{opening}: both hold `{':'.join(shared)}`, which is not a term of its own."
    counts = design.cells.gram(left, right)
    row = int(np.diff(counts.indptr)[left.observed].argmin())
    row = int(np.flatnonzero(left.observed)[row])
    if np.diff(counts.indptr)[row] == right.n_observed or shared:
        entries = counts.tocoo()
        places = [
            (int(entries.row[entry]), int(entries.col[entry]))
            for entry in (entries.data.argmin(), entries.data.argmax())
        ]
    else:
        line = np.where(right.observed, counts[[row]].toarray()[0], np.nan)
        places = [(row, int(np.nanargmin(line))), (row, int(np.nanargmax(line)))]
    ends = [
        f"{_cell(design, (left, i), (right, j))} has {counted(int(counts[i, j]), 'row')}"
        for i, j in places
    ]
    if ends[0] == ends[1]:
        return f"{opening}: only some combinations of their levels occur."
    return f"{opening}: {ends[0]}, and {ends[1]}."


def _straddled(design: Structure, term: Term) -> Iterator[Term]:
    """The margins that the constraints on `term` cut in part: neither kept nor removed."""
    for margin in map(design.term, term.margins):
        if margin.basis is None:
            lifted = _contrast(design, margin)[parent_levels(term, margin, design.cells)]
            expected = lifted if term.name in margin.finer else 0
            if np.abs(term.centre(lifted) - expected).max() > 1e-8:
                yield margin


def _unequal_cross_products(design: Structure) -> list[str]:
    """A block is one stratum only if every level has the same C."""
    reasons = []
    for left, right in combinations(design.batches, 2):
        if left.block and left.block == right.block and left.relationship is None:
            sums = design.cells.gram(left, right).diagonal()
            if np.ptp(sums) > TOLERANCE * np.sqrt(left.replication * right.replication):
                subject = " times ".join(f"`{t.covariate}`" for t in (left, right) if t.covariate)
                ends = [_cell(design, (left, int(at))) for at in (sums.argmin(), sums.argmax())]
                reasons.append(
                    f"The levels of `{left.block}` are not alike: {subject} sums to "
                    f"{sums.min():.6g} in {ends[0]}, and to {sums.max():.6g} in {ends[1]}."
                )
            elif not _meet_equally(design, left, right):
                reasons.append(f"The pairs of levels of `{left.block}` are not alike.")
    return reasons


def find_obstacles(design: Structure, oblique: list[tuple[Term, Term]]) -> tuple[str, ...]:
    """Every reason why the terms and the rows have no closed form."""
    incomplete = 0
    if np.isnan(design.cells.scatter.diagonal()).any():
        incomplete = int(np.isnan(design.rows.response_matrix()).any(axis=1).sum())
    reasons = []
    if incomplete:
        reasons.append(
            f"Some responses are missing in {counted(incomplete, 'row')} "
            '(missing="drop" drops such rows).'
        )
    reasons += [f"`{name}` is a matrix covariate." for name in design.rows.matrices]
    reasons += [
        f"`{term.name}` has a relationship matrix."
        for term in design.batches
        if term.relationship is not None
    ]
    unrelated = [term for term in design.batches if term.relationship is None]
    unequal = [term for term in unrelated if not is_equally_replicated(design, term)]
    # Empty cells come first, since they are the cause of the other inequalities.
    unequal.sort(key=lambda term: bool(term.observed.all()))
    reasons += [_why_unequal(design, term) for term in unequal]
    reasons += _unequal_cross_products(design)
    # Its levels' mean is replicated more than their contrasts, and a stratum has just one r_b.
    reasons += [
        f"`{term.name}` has multiple membership within the batch `{name}`."
        for term in unrelated
        for name in term.margins
        if design.cells.has_members(term) and not design.term(name).flat
    ]
    reasons += [
        _why_oblique(design, left, right)
        for left, right in oblique
        if not (left.flat and right.flat)
        and not (left.block and left.block == right.block)
        and not (left in unequal and right.name in left.margins)
        and not (right in unequal and left.name in right.margins)
    ]
    if not reasons:
        reasons += [
            f"`{term.name}` sums to zero over only a part of `{margin.name}`."
            for term in design.batches
            for margin in _straddled(design, term)
        ]
    return tuple(reasons)

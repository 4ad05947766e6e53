"""Match what is given as `relationship=` to the levels of a batch."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Factor, RelatedFactor, Term
from mmanova_ppl.design.relatives.genomic import KEEPS_RELATIVES, NOTES
from mmanova_ppl.design.relatives.interactions import factor_by_labels, in_every_group, named_factor
from mmanova_ppl.design.relatives.pedigrees import Pedigree
from mmanova_ppl.design.relatives.relationships import (
    DenseRelationship,
    PedigreeRelationship,
    Relationship,
)
from mmanova_ppl.design.rows.cells import Cells, number_combinations
from mmanova_ppl.design.rows.known_matrices import checked_matrix
from mmanova_ppl.design.terms.margins import probe
from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.support.limits import check_dense_levels
from mmanova_ppl.support.notes import routine
from mmanova_ppl.tables.spelling import label_of


@dataclass(frozen=True, eq=False)
class RelatedLevels:
    """A relationship among a term's levels: those with rows, and then the `relatives`' codes."""

    relationship: Relationship
    relatives: Integers
    factor: RelatedFactor | None = None

    def given_to(self, term: Term) -> Term:
        extra = self.relatives.reshape(-1, len(term.factors))
        levels = np.vstack([term.levels, extra])
        observed = np.arange(len(levels)) < term.n_levels
        grid = (len(levels),)
        return replace(
            term,
            levels=levels,
            grid=grid,
            observed=observed,
            relationship=self.relationship,
            related_factor=self.factor,
        )


def _from_pedigree(
    pedigree: Pedigree, labels: Sequence[str], name: str
) -> tuple[Relationship, list[str], list[str]]:
    """The relationship, the relatives that follow `labels` in it, and notes."""
    pedigree = pedigree.spelled_as(labels)
    found = pd.Index(pedigree.labels).get_indexer(labels)
    absent = [label for label, place in zip(labels, found, strict=True) if place < 0]
    if 2 * len(absent) > len(labels):
        raise MmanovaError(
            f"The pedigree lacks {len(absent):,} of the {len(labels):,} levels of `{name}`, such "
            f"as {listing(absent[:3])}. It has {listing(pedigree.labels, 3)}: label the two alike."
        )
    notes = list(pedigree.notes)
    if absent:
        notes.append(
            f"Not in the pedigree, so taken as founders: {listing(absent, 3)} of `{name}`."
        )
    given = pedigree.relationship
    if (copies := given.order[given.mendelian[given.order] <= 0]).size:
        raise MmanovaError(
            f"The parents of `{pedigree.labels[copies[0]]}` are fully inbred to within rounding, "
            "so it has no variance of its own and the pedigree has no inverse. Leave out the "
            f"earliest generations, or give `pedigree.matrix()` as the relationship of `{name}`."
        )
    found[found < 0] = added = len(pedigree) + np.arange(len(absent))
    others = np.setdiff1d(np.arange(len(pedigree)), found)
    old = np.concatenate([found, others])
    # The last entry maps an unknown parent to itself.
    new = np.append(np.argsort(old), -1)
    parents = np.vstack([given.parents, np.full((len(absent), 2), -1)])
    inbreeding = np.append(given.inbreeding, np.zeros(len(absent)))
    order = new[np.append(given.order, added)]
    relatives = [pedigree.labels[place] for place in others]
    return PedigreeRelationship(new[parents[old]], order, inbreeding[old]), relatives, notes


def _from_matrix(
    matrix: Any, labels: Sequence[str], name: str, one_factor: bool
) -> tuple[Relationship, list[str], list[str]]:
    what = f"The relationship matrix of `{name}`"
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    labelled = hasattr(matrix, "columns")
    is_long = len(shape) == 2 and shape[1] >= 2 and shape[0] > shape[1] + labelled
    has_text = (
        isinstance(matrix, pd.DataFrame) and matrix.select_dtypes(exclude="number").shape[1] > 1
    )
    if has_text or (is_long and shape[1] < 20) or isinstance(matrix, str):
        raise MmanovaError(
            f"{what} is not a square table of numbers. If it is a pedigree, with a column for the "
            "animal and one for each parent, give `mm.pedigree(table)` in its place."
        )
    relatives = []
    if one_factor and isinstance(matrix, pd.DataFrame) and matrix.attrs.get(KEEPS_RELATIVES):
        recorded = set(labels)
        relatives = [text for text in map(label_of, matrix.index) if text not in recorded]
    check_dense_levels(len(labels) + len(relatives), what)
    checked = partial(checked_matrix, matrix, [*labels, *relatives], what, allow_extra=True)
    notes = list(matrix.attrs.get(NOTES, ())) if isinstance(matrix, pd.DataFrame) else []
    try:
        values = checked(semidefinite=True)
    except MmanovaError:
        values = checked(semidefinite=True, rounded=True)
        notes.append(
            routine(
                f"{what} has eigenvalues just below zero, from rounding. They were set to zero."
            )
        )
    if not 0.8 < (scale := values.diagonal().mean()) < 1.25:
        notes.append(
            f"{what} has a mean diagonal of {scale:.3g}, so its levels have that many times the "
            "batch's covariance. `intraclass` and the superpopulation are for a diagonal of 1."
        )
    return DenseRelationship(values), relatives, notes


def is_unrelated(term: Term) -> bool:
    """Whether its relationship leaves the levels that have rows independent and alike."""
    if term.relationship is None:
        return True
    values = probe(term.n_levels) * term.observed[:, None]
    ratios = term.relationship.times(values)[term.observed] / values[term.observed]
    return bool(np.ptp(ratios) <= 1e-6 * np.abs(ratios).max())


def relate(
    given: Mapping[str, object],
    shapes: Sequence[Shape],
    flat: Collection[str],
    cells: Cells,
    factors: Mapping[str, Factor],
) -> tuple[dict[str, RelatedLevels], dict[str, Factor], list[str]]:
    """Each related term's levels, the factors with their relatives' labels added, and notes.

    A name in `given` stands for a term, with its block, or for all the terms of a source.
    """
    related: dict[str, RelatedLevels] = {}
    extended, notes = dict(factors), []
    for name, value in given.items():
        named = [each for each in shapes if name in (each.name, each.source, each.block)]
        members = {member for each in named for member in (each.name, *each.bracket)}
        shape = named[0]
        if shape.name in flat or not shape.factors:
            raise MmanovaError(
                f"`{name}` is not a sample of levels, so it cannot take a relationship matrix. "
                "Give the matrix to a factor that is not in `fixed`."
            )
        if any(given[other] is not value for other in given if other in members):
            raise MmanovaError(f"`{shape.block}` is one block, so give it one `relationship`.")
        own = cells.by_member(shape.factors)
        levels = number_combinations([own.codes[f] for f in shape.factors], len(own.counts))[1]
        found, told = _related_levels(
            name, given, [factors[f] for f in shape.factors], levels, extended
        )
        related |= dict.fromkeys(members, found)
        notes += [note for note in told if note not in notes]
    return related, extended, notes


def _related_levels(
    name: str,
    given: Mapping[str, object],
    factors: Sequence[Factor],
    levels: Integers,
    extended: dict[str, Factor],
) -> tuple[RelatedLevels, list[str]]:
    """For a term with these (level, factor) codes. It adds any relatives' labels to `extended`."""
    value, names = given[name], [factor.name for factor in factors]
    columns = [np.array(factor.labels, dtype=object) for factor in factors]
    cell_labels = list(map(":".join, zip(*map(np.take, columns, levels.T), strict=True)))
    chosen: str | None = names[0]
    if isinstance(value, Mapping):
        chosen = named_factor(name, names, value)
        value = value[chosen]
    elif len(factors) > 1:
        chosen = factor_by_labels(name, factors, cell_labels, given)
    if chosen is None:
        if isinstance(value, Pedigree):
            raise MmanovaError(
                f"A pedigree relates the levels of one factor, and that of `{name}` has the labels "
                f"of none. It has {listing(value.labels, 3)}: label the two alike."
            )
        relationship, _, notes = _from_matrix(value, cell_labels, name, one_factor=False)
        return RelatedLevels(relationship, np.zeros(0, np.intp)), notes

    labels, subject = factors[names.index(chosen)].labels, chosen if factors[1:] else name
    if isinstance(value, Pedigree):
        relationship, relatives, notes = _from_pedigree(value, labels, subject)
    else:
        relationship, relatives, notes = _from_matrix(value, labels, subject, one_factor=True)
    every = tuple(dict.fromkeys([*extended[chosen].labels, *relatives]))
    extended[chosen] = replace(extended[chosen], labels=every)
    codes = pd.Index(every).get_indexer([*labels, *relatives])
    if len(factors) == 1:
        counts = (
            f"`{name}` has {counted(len(labels), 'level')} with records, and "
            f"{counted(len(relatives), 'relative')} without, whose levels are drawn too."
        )
        notes += [routine(counts)] * bool(relatives)
        return RelatedLevels(relationship, codes[len(labels) :]), notes
    factor = RelatedFactor(chosen, codes, relationship)
    relationship, latent = in_every_group(name, levels, names.index(chosen), factor)
    others = ":".join(each for each in names if each != chosen)
    note = f"`{name}` is related through `{chosen}`, and independent between levels of `{others}`."
    if len(latent):
        note += f" It has {counted(len(latent), 'level')} without records, drawn too."
    return RelatedLevels(relationship, latent, factor), [*notes, routine(note)]

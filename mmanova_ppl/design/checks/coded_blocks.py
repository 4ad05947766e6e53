"""What a table can and cannot tell about the effects of a factor before the bar."""

from itertools import combinations

import numpy as np

from mmanova_ppl.design.records import Term
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.notes import routine, serious


def _by_grouping(design: Structure) -> list[list[Term]]:
    """The batches on each set of factors that has a factor before its bar."""
    groupings = dict.fromkeys(t.factors for t in design.batches if design.coded_factors(t))
    return [[term for term in design.batches if term.factors == each] for each in groupings]


def _coded(design: Structure, terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in design.coded_factors(term)))


def check_coded_blocks(design: Structure, has_residual: bool) -> None:
    """Refuse a block that fits every row, since its covariance could then hold the residual's."""
    for terms in _by_grouping(design) if has_residual else ():
        own = [term for term in terms if term.block and design.coded_factors(term)]
        block = [term for term in terms if own and term.block == own[0].block]
        if not block or block[0].relationship is not None or design.cells.has_members(block[0]):
            continue
        if np.bincount(design.cells.levels(block[0]), design.cells.counts).max() <= len(block):
            groups = ":".join(block[0].factors)
            raise MmanovaError(
                f"No level of `{groups}` has more rows than its {len(block)} effects, so the "
                f"effects of {listing(_coded(design, block))} cannot be told from the residual. "
                f"Write `(1|{groups})`, or fit the rows before they were averaged. If the errors "
                "are all known, give residual=False."
            )


def _repeats_intercept(design: Structure, terms: list[Term]) -> bool:
    """As in `(1|g) + (0 + f|g)`, where the block's columns add up to the intercept's."""
    alone = [term for term in terms if term.covariate is None and term.block is None]
    block = [term for term in terms if term.block and design.coded_factors(term)]
    if not (alone and block) or alone[0].relationship is not block[0].relationship:
        return False
    return bool(np.allclose(sum(map(design.row_weights, block)), 1))


def coding_notes(design: Structure) -> list[str]:
    notes: list[str] = []
    for terms in _by_grouping(design):
        groups, coded = ":".join(terms[0].factors), listing(_coded(design, terms))
        note = f"Each level of `{groups}` has effects of {coded}, coded as in R."
        if any(term.block for term in terms if design.coded_factors(term)):
            notes.append(routine(f"{note} Each one's share allows for the columns before it."))
        elif terms[1:]:
            notes.append(
                f"{note} They are independent, as in brms and lme4's `diag()`. lme4's own `||` "
                "leaves a factor's columns correlated."
            )
        if _repeats_intercept(design, terms):
            notes.append(
                serious(
                    f"The effects of {coded} can hold all the variance of `{groups}`, so the split "
                    f"between them rests on the prior. Drop `(1|{groups})`."
                )
            )
        apart = [
            f"`{first.name}` and `{second.name}`"
            for first, second in combinations(terms, 2)
            if first.block and first.block == second.block
            if not design.cells.replications(first) @ design.cells.replications(second)
        ]
        if apart:
            notes.append(
                serious(
                    f"No level has rows for both {apart[0]}, so their correlation rests on the "
                    "prior. Write `||` in place of `|` to leave it out."
                )
            )
    return notes

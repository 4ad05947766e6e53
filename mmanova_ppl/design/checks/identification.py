"""What the data can tell, response by response and pair by pair, where some are missing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mmanova_ppl.design.checks.group_information import group_dfs
from mmanova_ppl.design.linear.errors import Errors
from mmanova_ppl.design.records import RESIDUAL, Term, Unidentified
from mmanova_ppl.design.rows.least_squares import least_squares
from mmanova_ppl.design.rows.residuals import ResidualFit, patterns, presence
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.flat import taken_by_flat_terms
from mmanova_ppl.design.terms.levels import are_alike, rows_share_nothing, slope_is_constant
from mmanova_ppl.support.arrays import Booleans
from mmanova_ppl.support.errors import MmanovaError, counted, listing
from mmanova_ppl.support.notes import routine, serious

_LEFT = "rests on the prior"


def _check_flat_terms(whole: Structure, part: Structure) -> None:
    """Refuse a flat term that some response cannot fit: it would have no posterior."""
    flats = [term for term in whole.terms if term.flat]
    name = part.responses[0]
    for term in flats:
        if term.factors and not (seen := part.term(term.name).observed).all():
            level = ":".join(whole.level_labels(term)[seen.argmin()])
            raise MmanovaError(
                f"`{name}` is missing in every row of `{level}`, a level of the fixed term "
                f"`{term.name}`. Take it out of `fixed`, or drop those rows."
            )

    def lacks_rank(terms: Sequence[Term]) -> bool:
        ranks = (least_squares(replace(each, terms=tuple(terms))).rank for each in (part, whole))
        return next(ranks) < next(ranks)

    if len(flats) > 1 and lacks_rank(flats):
        term = next(each for at, each in enumerate(flats) if lacks_rank(flats[: at + 1]))
        cause = "cannot be told from the terms before it"
        if term.covariate and not term.factors and not np.ptp(part.row_weights(term)):
            cause = "has one value"
        raise MmanovaError(
            f"`{term.name}` {cause} in the rows that have `{name}`, so its effect on `{name}` "
            f"cannot be estimated. Drop the term, or fit `{name}` on its own without it."
        )


def _variances(
    part: Structure, groups: Sequence[str], free_dfs: dict[str, int]
) -> Iterator[Unidentified]:
    """The batches whose variance for these responses has no data, or is another's as well."""
    for name in part.responses:
        for term in (each for each in part.batches if each.factors):
            if not part.cells.replications(term).any():
                reason = (
                    f"`{term.covariate}` is zero in every row that has `{name}`, so its variance "
                    f"in `{term.name}` {_LEFT}."
                )
                yield Unidentified(term.name, "variance", (name,), reason)
            elif not free_dfs[term.name]:
                where = f"{counted(term.n_observed, 'level')} of `{term.name}`"
                where += ", which other terms fit" * (term.n_observed > 1)
                reason = f"`{name}` is measured in only {where}, so its variance there {_LEFT}."
                yield Unidentified(term.name, "variance", (name,), reason)
            elif groups and rows_share_nothing(term, part.cells) and term.relationship is None:
                reason = (
                    f"`{name}` has one value a level of `{term.name}`, so how its variance is "
                    f"split between `{term.name}` and the residual {_LEFT}."
                )
                for each in (term.name, *groups):
                    yield Unidentified(each, "variance", (name,), reason)
        for pair in combinations(part.batches, 2):
            if are_alike(*pair, part.cells) or slope_is_constant(*pair, part.cells):
                reason = (
                    f"{listing(term.name for term in pair)} group the rows that have `{name}` "
                    f"in the same way, so how its variance is split between them {_LEFT}."
                )
                yield from (Unidentified(term.name, "variance", (name,), reason) for term in pair)


def _never_together(
    design: Structure, name: str, present: Booleans, unit: str
) -> Iterator[Unidentified]:
    """The pairs of responses that share no unit: `present` is (unit, response)."""
    shared = present.T.astype(float) @ present
    for first, second in zip(*np.nonzero(np.triu(shared == 0, 1)), strict=True):
        if shared[first, first] and shared[second, second]:
            pair = design.responses[first], design.responses[second]
            which = f"covariance in `{name}`" if name != RESIDUAL else "residual covariance"
            reason = f"No {unit} has both {listing(pair)}, so their {which} is unknown and {_LEFT}."
            yield Unidentified(name, "covariance", pair, reason)


def judge_terms(
    design: Structure, groups: Sequence[str]
) -> tuple[tuple[Term, ...], list[Unidentified]]:
    """The terms with the `free_df` of their least measured response, and what is unidentified."""
    if (present := presence(design)) is None:
        return design.terms, []
    least = {term.name: term.free_df for term in design.terms}
    found: list[Unidentified] = []
    # Only its ranks are needed, so any response will do.
    whole = design.on(replace(design.rows, responses=(np.zeros(len(design.rows)),)))
    for rows, places in patterns(design, present):
        if not rows.all():
            part = design.part(rows, places)
            _check_flat_terms(replace(whole, terms=design.terms_of(places[0])), part)
            taken = taken_by_flat_terms(part)
            free_dfs = {name: max(part.term(name).df - taken[name][0], 0) for name in taken}
            found += _variances(part, groups, free_dfs)
            least |= {name: min(least[name], df) for name, df in free_dfs.items()}
    for term in design.batches:
        # Relatives tie together responses that no one level has.
        if term.factors and term.relationship is None:
            seen = design.indicators(replace(term, covariate=None)).T @ present > 0
            seen &= design.served(term.name)
            found += _never_together(design, term.name, seen, f"level of `{term.name}`")
    return tuple(replace(term, free_df=least[term.name]) for term in design.terms), found


def _judge_group(
    design: Structure, name: str, present: Booleans, measured: Booleans, complete_df: int
) -> list[Unidentified]:
    """`measured` says whether the table tells each response's variance in this group."""
    found = list(_never_together(design, name, present, "row"))
    # With related levels, relatives tell a batch from a residual that has no degrees of freedom.
    related = any(term.relationship is not None for term in design.batches)
    for response, count, told in zip(design.responses, present.sum(axis=0), measured, strict=True):
        if not told and not (related and count > 1):
            reason = (
                f"The terms can fit all {counted(count, 'value')} of `{response}`"
                f"{f' in `{name}`' * (name != RESIDUAL)}, so its residual variance {_LEFT}."
            )
            found.append(Unidentified(name, "variance", (response,), reason))
    if not found and complete_df < len(measured) and (measured.all() or name != RESIDUAL):
        rows = (
            "Its own rows"
            if (present == present[:, :1]).all()
            else "The rows that have every response"
        )
        reason = (
            f"{rows} leave `{name}` "
            f"{counted(complete_df, 'degree')} of freedom, too few for an improper prior."
        )
        found.append(Unidentified(name, "determinant", design.responses, reason))
    return found


def judge_residual(design: Structure, errors: Errors, fit: ResidualFit) -> list[Unidentified]:
    """What is unidentified in each residual group."""
    if not errors.groups:
        return []
    present = presence(design)
    if len(errors.groups) == 1:
        if present is None:
            return []
        return _judge_group(design, RESIDUAL, present, fit.dfs > 0, fit.complete_df)
    if present is None:
        present = np.ones((len(design.rows), len(design.responses)), dtype=bool)

    def df_of(rows: Booleans, places: list[int]) -> int:
        return least_squares(design.part(rows, places)).df if rows.any() else 0

    groups = errors.group_of_row
    measured = np.zeros((len(errors.groups), len(design.responses)), dtype=bool)
    for rows, places in patterns(design, present):
        told = np.array(
            [df_of(rows & (groups == at), places[:1]) > 0 for at in range(len(measured))]
        )
        if not told.all():
            own_terms = replace(design, terms=design.terms_of(places[0]))
            told |= group_dfs(own_terms.on(design.rows.select(rows)), groups[rows], len(told)) > 1
        measured[:, places] = told[:, None]
    found, each_formula = [], [places[0] for places in design.alike_responses]
    for group, name in enumerate(errors.groups):
        own = present & (groups == group)[:, None]
        found += _judge_group(
            design, name, own, measured[group], df_of(own.all(axis=1), each_formula)
        )
    return found


def without_repeats(found: Sequence[Unidentified]) -> tuple[Unidentified, ...]:
    """The first reason for each part."""
    first: dict[object, Unidentified] = {}
    for each in found:
        first.setdefault((each.name, each.responses, each.part), each)
    return tuple(first.values())


def identification_notes(found: Sequence[Unidentified], most: int = 3) -> list[str]:
    """A determinant's want of rows only changes the default prior, so it is routine."""
    notes: list[str] = []
    for say, determinant in ((serious, False), (routine, True)):
        own = (each for each in found if (each.part == "determinant") == determinant)
        reasons = list(dict.fromkeys(each.reason for each in own))
        if len(reasons) > most + 1:
            reasons[most:] = [
                f"`Model.design.unidentified` has {len(reasons) - most:,} more like this."
            ]
        notes += map(say, reasons)
    return notes

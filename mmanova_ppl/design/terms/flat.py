"""The flat terms: their joint basis, their dependencies, and what they take from the batches."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from mmanova_ppl.design.checks.orthogonality import is_equally_replicated
from mmanova_ppl.design.records import INTERCEPT, Term
from mmanova_ppl.design.rows.gram import DEPENDENT, GramSolver
from mmanova_ppl.design.structure import Structure
from mmanova_ppl.design.terms.held_means import holders
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError, listing

MOST_JOINT_LEVELS = 5000


def joint_terms(design: Structure) -> list[Term]:
    """The flat terms that are solved together, as opposed to those with a stratum."""
    return [term for term in design.terms if term.basis is not None]


def cross_with(design: Structure, term: Term, flats: Sequence[Term]) -> Floats:
    """Zᵀ X, for a term's levels and the flat terms' coefficients."""
    blocks = [design.cells.times(term, flat, design.flat_basis(flat)) for flat in flats]
    return np.hstack([np.zeros((term.n_levels, 0)), *blocks])


def joint_gram(design: Structure, flats: Sequence[Term]) -> Floats:
    """Xᵀ X for the flat terms' coefficients."""
    blocks = [design.flat_basis(term).T @ cross_with(design, term, flats) for term in flats]
    return np.vstack(blocks) if blocks else np.zeros((0, 0))


def coefficient_slices(flats: Sequence[Term]) -> list[slice]:
    stops = np.cumsum([term.df for term in flats])
    return [slice(stop - term.df, stop) for term, stop in zip(flats, stops, strict=True)]


def _reduce(
    design: Structure, term: Term, earlier: Sequence[Term], root: Floats
) -> tuple[Term, Floats, str | None]:
    """Keep the directions of `term` that are new, and extend the Gram matrix's `root`."""
    basis = design.contrasts(term).basis()
    cross = cross_with(design, term, earlier).T @ basis
    explained = linalg.solve_triangular(root, cross, lower=True)
    own = basis.T @ (design.cells.replications(term)[:, None] * basis)
    left = own - explained.T @ explained
    values, vectors = np.linalg.eigh(left)
    new = values > DEPENDENT * term.replication
    note = None
    if not new.all():
        weights = linalg.solve_triangular(root, explained @ vectors[:, ~new], lower=True, trans="T")
        involved = np.abs(weights).max(axis=1) * np.linalg.norm(root, axis=1)
        sources = [
            each.name
            for each, place in zip(earlier, coefficient_slices(earlier), strict=True)
            if involved[place].max(initial=0) > 1e-6 * np.sqrt(term.replication)
        ]
        outcome = f"keeps {new.sum()} of its {term.df} degrees of freedom"
        note = (
            f"`{term.name}` depends linearly on {listing(sources or ['its own levels'])}, "
            f"so it {outcome if new.any() else 'is set to zero'}."
        )
        kept = vectors[:, new]
        basis, explained, left = basis @ kept, explained @ kept, np.diag(values[new])
    root = np.block([[root, np.zeros(explained.shape)], [explained.T, np.linalg.cholesky(left)]])
    return replace(term, basis=basis, df=basis.shape[1], free_df=basis.shape[1]), root, note


def _check_conditioning(design: Structure, slopes: Sequence[Term]) -> None:
    """Columns that each add a little to the last can together be dependent, to rounding."""
    gram = joint_gram(design, slopes)
    lengths = np.sqrt(gram.diagonal())
    if (
        len(gram)
        and linalg.lapack.dpotrf(gram / lengths / lengths[:, None] - 1e-14 * np.eye(len(gram)))[1]
    ):
        raise MmanovaError(
            f"The columns of {listing(dict.fromkeys(term.source for term in slopes))} are so "
            "nearly dependent that rounding would decide the fit. Use fewer products or curves."
        )


def reduce_flat_terms(
    design: Structure, oblique: Sequence[tuple[Term, Term]]
) -> tuple[tuple[Term, ...], list[str]]:
    """Give a basis to each flat term that cannot have a stratum, without dependent directions."""
    entangled = {term.name for pair in oblique for term in pair}
    entangled |= {
        holder.name
        for term in design.batches
        for margin in map(design.term, term.held_margins)
        for holder in holders(design, term, margin)
    }
    joint = [
        term
        for term in design.terms
        if term.flat
        and (
            not term.factors
            or term.df == 0
            or term.name in entangled
            or not is_equally_replicated(design, term)
        )
    ]
    if sum(term.n_levels for term in joint) > MOST_JOINT_LEVELS:
        largest = max(joint, key=lambda term: term.n_levels)
        raise MmanovaError(
            f"Unbalanced fixed terms may have {MOST_JOINT_LEVELS:,} levels in all, and "
            f"`{largest.name}` has {largest.n_levels:,}. Take it out of `fixed`."
        )
    reduced: dict[str, Term] = {}
    notes = []
    root: Floats = np.zeros((0, 0))
    for term in joint:
        reduced[term.name], root, note = _reduce(design, term, list(reduced.values()), root)
        notes += [note] if note else []
    _check_conditioning(design, [term for term in reduced.values() if term.covariate])
    return tuple(reduced.get(term.name, term) for term in design.terms), notes


def taken_by_flat_terms(design: Structure) -> dict[str, tuple[int, list[str]]]:
    """For each batch, how many of its contrasts the flat terms can fit, and which terms do."""
    flats = joint_terms(design)
    root = np.linalg.cholesky(joint_gram(design, flats))
    found = {}
    for term in design.batches:
        if design.cells.has_members(term):
            found[term.name] = _lost_among_members(design, term, flats)
            continue
        norms = np.sqrt(design.cells.replications(term))[:, None]
        norms[norms == 0] = np.inf
        cross = linalg.solve_triangular(root, cross_with(design, term, flats).T, lower=True).T
        # The singular values are cosines of the angles between the two spaces.
        directions, cosines, mixtures = np.linalg.svd(cross / norms, full_matrices=False)
        inside = cosines**2 > 1 - DEPENDENT
        taken = design.contrasts(term).project(directions[:, inside] / norms)
        lost = int((linalg.svdvals(taken) > 1e-6 / np.sqrt(term.replication)).sum())
        weights = np.abs(mixtures[inside]).max(axis=0, initial=0)
        rivals = [
            flat.name
            for flat, place in zip(flats, coefficient_slices(flats), strict=True)
            if flat.name not in term.margins and weights[place].max(initial=0) > 1e-6
        ]
        found[term.name] = lost, rivals
    return found


def _lost_among_members(
    design: Structure, term: Term, flats: Sequence[Term]
) -> tuple[int, list[str]]:
    """Here Z itself may lack rank, as when two levels always go together, so ranks are counted."""

    def rank(terms: Sequence[Term]) -> int | None:
        blocks = [[design.cells.gram(left, right) for right in terms] for left in terms]
        return GramSolver(sparse.block_array(blocks, format="csr"), 0).rank if terms else 0

    given = list(dict.fromkeys([*flats, *map(design.term, term.margins)]))
    whole, without = rank([*given, term]), rank(given)
    lost = 0 if whole is None or without is None else term.df - (whole - without)
    names = [each.name for each in given]
    return max(lost, 0), [name for name in names if name != INTERCEPT] or names


def with_free_df(design: Structure) -> tuple[Term, ...]:
    """Take from each batch's `free_df` the flat directions that are constant within its levels."""
    terms = {term.name: term for term in design.terms}
    for name, (lost, rivals) in taken_by_flat_terms(design).items():
        term = terms[name]
        if lost >= term.df:
            raise MmanovaError(
                f"`{name}` cannot be told apart from {listing(rivals)}, which can fit all "
                f"its {term.n_observed:,} levels. Drop one of them."
            )
        terms[name] = replace(term, free_df=term.df - lost)
    return tuple(terms.values())


def overlapping_terms(design: Structure) -> list[str]:
    """The flat terms whose sums of squares depend on the order in which they are written."""
    flats = joint_terms(design)
    if sum(term.name != INTERCEPT for term in flats) < 2:
        return []
    gram = joint_gram(design, flats)
    lengths = np.sqrt(gram.diagonal())
    if flats[0].name == INTERCEPT:
        gram = gram - np.outer(gram[0], gram[0]) / gram[0, 0]
    overlaps = np.abs(gram / lengths / lengths[:, None]) > 1e-8
    pairs = combinations(zip(flats, coefficient_slices(flats), strict=True), 2)
    names = {
        term.name
        for (first, rows), (second, columns) in pairs
        if first.name not in second.margins and overlaps[rows, columns].any()
        for term in (first, second)
    }
    return [term.name for term in flats if term.name in names]

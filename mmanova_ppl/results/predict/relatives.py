"""New levels of a batch with a relationship, given those that were fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from mmanova_ppl.design.records import RelatedFactor, Term
from mmanova_ppl.design.relatives.interactions import named_factor
from mmanova_ppl.design.relatives.pedigrees import Pedigree
from mmanova_ppl.design.rows.cells import locate
from mmanova_ppl.design.rows.known_matrices import checked_matrix
from mmanova_ppl.results.predict.new_levels import members
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing


def _by_matrix(
    term: Term, fitted: Sequence[str], new: Sequence[str], given: object
) -> tuple[Floats, Floats]:
    """The matrix may be singular, as when a new level is a fitted one's clone."""
    what, count = f"The relationship matrix of `{term.name}`", len(fitted)
    whole = checked_matrix(given, [*fitted, *new], what, allow_extra=True, semidefinite=True)
    if not np.allclose(whole[:count, :count], np.asarray(term.relationship)):
        raise MmanovaError(f"{what} differs from the fitted one. Extend that with the new labels.")
    weights = whole[count:, :count] @ linalg.pinvh(whole[:count, :count], rtol=1e-10)
    return weights, _root(whole[count:, count:] - weights @ whole[:count, count:])


def _root(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(0))


def _by_descent(
    term: Term, fitted: Sequence[str], new: Sequence[str], given: Pedigree
) -> tuple[Floats, Floats]:
    """Each new animal is the mean of its parents, plus a Mendelian part of its own."""
    whole, labels = given.relationship, pd.Index(given.labels)
    places, wanted = pd.Index(fitted).get_indexer(labels), labels.get_indexer(new)
    if (wanted < 0).any():
        absent = listing(np.array(new)[wanted < 0])
        raise MmanovaError(f"The pedigree of `{term.name}` lacks {absent}. Add their parents.")
    # A fitted animal may not gain a parent, which is marked -2 if it is new.
    parents = np.where(whole.parents < 0, -1, np.where(places < 0, -2, places)[whole.parents])
    own, old = term.relationship, places >= 0
    if own is None or not own.has_parents(places[old], parents[old]):
        raise MmanovaError(
            f"The pedigree of `{term.name}` differs from the fitted one. Add only the new animals."
        )
    # Hand each wanted animal's weight up to its parents, until it reaches fitted ones.
    shares = np.zeros((len(labels), len(new)))
    shares[wanted, np.arange(len(new))] = 1
    for animal in whole.order[~old[whole.order]][::-1]:
        for parent in whole.parents[animal][whole.parents[animal] >= 0]:
            shares[parent] += shares[animal] / 2
    weights = np.zeros((len(new), len(fitted)))
    weights[:, places[old]] = shares[old].T
    drawn = ~old & shares.any(axis=1)
    return weights, shares[drawn].T * np.sqrt(whole.mendelian[drawn])


def regression_on_relatives(
    term: Term, fitted: Sequence[str], new: Sequence[str], given: object
) -> tuple[Floats, Floats]:
    """W and R such that the new levels are W @ the fitted ones + R @ independent N(0, Σ_b)."""
    if given is None:
        raise MmanovaError(
            f"`{term.name}` has a relationship matrix, so its new levels ({listing(new)}) need one "
            f"too. Pass relationship={{{term.name!r}: matrix or pedigree}}, extended to them."
        )
    if isinstance(given, Mapping):
        given = given[named_factor(term.name, term.factors, given)]
    if isinstance(given, Pedigree):
        return _by_descent(term, fitted, new, given.spelled_as([*fitted, *new]))
    return _by_matrix(term, fitted, new, given)


def regression_within_groups(
    term: Term, factor: RelatedFactor, labels: Sequence[str], cells: Integers, given: object
) -> tuple[Floats, Floats]:
    """The same for new (cell, factor) codes of a term with K ⊗ I. `labels` are the factor's."""
    axis, size = term.factors.index(factor.name), len(factor.codes)
    # Each cell, as a regression on the fitted labels of its own group.
    places = pd.Index(factor.codes).get_indexer(cells[:, axis])
    unknown = places < 0
    slopes, unexplained = np.zeros((len(cells), size)), np.zeros((len(cells), 0))
    slopes[~unknown, places[~unknown]] = 1
    if unknown.any():
        codes, which = np.unique(cells[unknown, axis], return_inverse=True)
        fitted, new = ([labels[code] for code in each] for each in (factor.codes, codes))
        one_copy = replace(term, relationship=factor.relationship)
        found, root = regression_on_relatives(one_copy, fitted, new, given)
        unexplained = np.zeros((len(cells), root.shape[1]))
        slopes[unknown], unexplained[unknown] = found[which], root[which]

    weights, root = np.zeros((len(cells), term.n_levels)), np.zeros((len(cells), len(cells)))
    for group in members(list(np.delete(cells, axis, axis=1).T), len(cells)):
        columns = [np.full(size, code) for code in cells[group[0]]]
        columns[axis] = factor.codes
        levels, covariance = (
            locate(term.levels, columns, size),
            unexplained[group] @ unexplained[group].T,
        )
        if levels[0] >= 0:
            weights[np.ix_(group, levels)] = slopes[group]
        else:
            # In a new group the fitted labels' levels are unknown too.
            covariance += slopes[group] @ factor.relationship.times(slopes[group].T)
        root[np.ix_(group, group)] = _root(covariance)
    return weights, root

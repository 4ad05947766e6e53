"""New levels of a batch with a relationship, given those that were fitted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from mmanova_ppl.design.records import Term
from mmanova_ppl.design.relatives.pedigrees import Pedigree
from mmanova_ppl.design.rows.known_matrices import checked_matrix
from mmanova_ppl.support.arrays import Floats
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
    variances, directions = np.linalg.eigh(whole[count:, count:] - weights @ whole[:count, count:])
    return weights, directions * np.sqrt(variances.clip(0))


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
    if isinstance(given, Pedigree):
        return _by_descent(term, fitted, new, given.spelled_as([*fitted, *new]))
    return _by_matrix(term, fitted, new, given)

"""A relationship on one factor of an interaction, as for genotype by environment.

The levels of `line:env` are then N(0, K ⊗ I ⊗ Σ_b): related by K within an environment, and
independent between environments. Every line has a level in every environment, with rows or not.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mmanova_ppl.design.records import Factor, RelatedFactor
from mmanova_ppl.design.relatives.pedigrees import Pedigree
from mmanova_ppl.design.relatives.relationships import Relationship
from mmanova_ppl.design.rows.cells import number_combinations
from mmanova_ppl.support.arrays import Integers
from mmanova_ppl.support.errors import MmanovaError, listing
from mmanova_ppl.support.limits import check_dense_levels
from mmanova_ppl.tables.spelling import label_of


def _labels_of(value: object, spelled_as: Sequence[str]) -> set[str] | None:
    """Those of a pedigree, or of a matrix's rows. None if it has none."""
    if isinstance(value, Pedigree):
        return set(value.spelled_as(spelled_as).labels)
    if hasattr(value, "to_pandas") and len(getattr(value, "shape", ())) == 2:
        value = value.to_pandas()
    return set(map(label_of, value.index)) if isinstance(value, pd.DataFrame) else None


def named_factor(name: str, factors: Sequence[str], value: Mapping[str, object]) -> str:
    """The factor in `{"line": K}`."""
    if len(value) != 1 or next(iter(value)) not in factors:
        raise MmanovaError(
            f"The relationship of `{name}` must name just one of its factors "
            f'({listing(factors)}), as in {{"{name}": {{"{factors[0]}": matrix}}}}. To relate '
            "several, give one matrix with a row for each combination, labelled as in `a1:b1`."
        )
    return next(iter(value))


def factor_by_labels(
    name: str, factors: Sequence[Factor], cell_labels: Sequence[str], given: Mapping[str, object]
) -> str | None:
    """The factor whose labels `given[name]` has. None if it is a matrix among the combinations."""
    value = given[name]
    if not isinstance(value, Pedigree):
        own = _labels_of(value, ())
        shape: tuple[int, ...] = getattr(value, "shape", ())
        sized = [each.name for each in factors if shape == (len(each.labels),) * 2]
        if own is None and sized and shape[0] != len(cell_labels):
            raise MmanovaError(
                f"The relationship matrix of `{name}` has no labels, and not a row for each of its "
                f"{len(cell_labels):,} levels. To relate one factor's labels, in their order, name "
                f'its factor: {{"{name}": {{"{sized[0]}": matrix}}}}.'
            )
        if own is None or not own.isdisjoint(cell_labels):
            return None
    known = {each.name: _labels_of(value, each.labels) or set() for each in factors}
    found = [f for f in factors if 2 * len(known[f.name] & set(f.labels)) >= len(f.labels)]
    if len(found) > 1:
        # Numbers can label both. What the main effect was given then tells which is meant.
        found = [
            each
            for each in found
            if _labels_of(given.get(each.name), each.labels) == known[each.name]
        ] or found
    if len(found) > 1:
        raise MmanovaError(
            f"The relationship of `{name}` has the labels of {listing(f.name for f in found)} "
            f'alike. Name its factor, as in {{"{name}": {{"{found[0].name}": matrix}}}}, or label '
            "them differently."
        )
    return found[0].name if found else None


def in_every_group(
    name: str, levels: Integers, axis: int, factor: RelatedFactor
) -> tuple[Relationship, Integers]:
    """K ⊗ I among the `levels` that have rows and then all the others, and the others' codes.

    Args:
        levels: (level, factor), with the related factor at `axis`.
    """
    others = np.delete(levels, axis, axis=1)
    group, groups = number_combinations(list(others.T), len(levels))
    size = len(factor.codes)
    if not factor.relationship.has_sparse_inverse:
        what = f"With every `{factor.name}` in every group, the relationship matrix of `{name}`"
        check_dense_levels(size * len(groups), what)
    observed = group * size + pd.Index(factor.codes).get_indexer(levels[:, axis])
    latent = np.setdiff1d(np.arange(size * len(groups)), observed)
    codes = np.insert(groups[latent // size], axis, factor.codes[latent % size], axis=1)
    return factor.relationship.repeated(np.concatenate([observed, latent])), codes

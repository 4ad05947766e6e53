"""Give each term its levels, constraints, margins and degrees of freedom."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import prod

import numpy as np

from mmanova_ppl.design.formula.shapes import Shape
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.relatives.related import RelatedLevels, is_unrelated
from mmanova_ppl.design.rows.cells import Cells, number_combinations
from mmanova_ppl.design.rows.gram import DEPENDENT
from mmanova_ppl.design.terms.margins import Contrasts, contrasts_of, refines
from mmanova_ppl.support.errors import MmanovaError, listing

MOST_LATENT_LEVELS = 50_000


def _with_levels(shape: Shape, flat: bool, centred: tuple[str, ...], cells: Cells) -> Term:
    cells = cells.by_member(shape.factors)
    others = [name for name in shape.factors if name not in centred]
    outer, outer_codes = number_combinations(
        [cells.codes[name] for name in others], len(cells.counts)
    )
    grid = (len(outer_codes), *(int(cells.codes[name].max()) + 1 for name in centred))
    if prod(grid) > MOST_LATENT_LEVELS:
        occurring = len(
            number_combinations([cells.codes[name] for name in shape.factors], len(outer))[1]
        )
        if prod(grid) - occurring > MOST_LATENT_LEVELS:
            raise MmanovaError(
                f"`{shape.name}` sums to zero over a grid of {prod(grid):,} cells, of which "
                f"{occurring:,} have rows, and the limit is {MOST_LATENT_LEVELS:,} empty cells. "
                'Use interactions="free" (--interactions free), which needs only those with rows.'
            )
    first, *inner = np.unravel_index(np.arange(prod(grid)), grid)
    codes = dict(zip([*others, *centred], [*outer_codes[first].T, *inner], strict=True))
    levels = np.array([codes[name] for name in shape.factors], dtype=np.intp)
    observed = np.zeros(prod(grid), dtype=bool)
    observed[np.ravel_multi_index([outer, *(cells.codes[name] for name in centred)], grid)] = True
    levels = levels.reshape(len(shape.factors), len(observed)).T
    described = shape.name, shape.factors, shape.covariate, flat, centred
    return Term(*described, levels, grid, observed, source=shape.source, block=shape.block)


def are_alike(first: Term, second: Term, cells: Cells) -> bool:
    """Whether two terms would put the same pattern of covariance on the rows."""
    if (first.flat and second.flat) or not (first.factors and second.factors):
        return False
    if not (cells.has_members(first) or cells.has_members(second)) and (
        first.n_observed != second.n_observed
        or not refines(cells.levels(first), cells.levels(second))
    ):
        return False
    # The cosine of Z₁ Z₁ᵀ and Z₂ Z₂ᵀ, from the cross-products.
    shared = np.linalg.norm(cells.gram(first, second).data) ** 2
    norms = [np.linalg.norm(cells.gram(term, term).data) for term in (first, second)]
    if shared <= (1 - 1e-10) * norms[0] * norms[1]:
        return False
    return first.relationship is second.relationship or all(map(is_unrelated, (first, second)))


def slope_is_constant(first: Term, second: Term, cells: Cells) -> bool:
    """Whether a block's intercept and slope are one column within every level."""
    if not first.block or first.block != second.block or first.covariate:
        return False
    pairs = (first, second), (first, first), (second, second)
    sums, counts, squares = (cells.gram(*pair).diagonal() for pair in pairs)
    return bool((sums**2 >= (1 - 1e-10) * counts * squares).all())


def rows_share_nothing(term: Term, cells: Cells) -> bool:
    """Whether no level has two rows, so that unrelated levels look like errors."""
    levels = np.sort(cells.memberships(term), axis=0)
    distinct = np.diff(levels, axis=0, prepend=-1) != 0
    return bool((distinct.sum(axis=0) * cells.counts).sum() == term.n_observed)


def _check_distinct(first: Term, second: Term, cells: Cells) -> None:
    if slope_is_constant(first, second, cells):
        raise MmanovaError(
            f"`{second.covariate}` does not vary within any level of `{first.name}`, so a level "
            "has no slope of its own. Take it out of the bracket."
        )
    if are_alike(first, second, cells):
        related = ", or give one a `relationship`" * (first.factors == second.factors)
        raise MmanovaError(
            f"`{first.name}` and `{second.name}` group the rows in the same way, so they cannot "
            f"be told apart. Drop one of them{related * (first.covariate == second.covariate)}."
        )


def _check_members(term: Term, cells: Cells, has_residual: bool) -> None:
    if not np.any(cells.concentrations(term) > 1e-10):
        raise MmanovaError(
            f"Every row has the same members in `{term.name}`, so it has no variance. Drop it."
        )
    if (
        has_residual
        and not term.covariate
        and rows_share_nothing(term, cells)
        and is_unrelated(term)
    ):
        raise MmanovaError(
            f"No two rows share a level of `{term.name}`, so it cannot be told from the residual. "
            "Drop it, or label a level alike in all its columns."
        )


def _check_independent(block: str, terms: Sequence[Term], cells: Cells) -> None:
    columns = [cells.columns[term.covariate] for term in terms if term.block == block]
    products = cells.products[np.ix_(columns, columns)]
    lengths = np.sqrt(products.diagonal())
    if np.linalg.eigvalsh(products / lengths / lengths[:, None])[0] < DEPENDENT:
        raise MmanovaError(
            f"The covariates of `{block}` depend linearly on each other. Take one out of the "
            "bracket."
        )


def _is_margin(coarse: Term, fine: Term, cells: Cells) -> bool:
    return (
        coarse.covariate == fine.covariate
        and coarse.n_observed < fine.n_observed
        and not cells.has_members(coarse)
        and refines(cells.memberships(fine), cells.levels(coarse))
    )


def _is_centred_against(fine: Term, coarse: Term, cells: Cells) -> bool:
    """Whether one of `fine`'s zero sums runs within the levels of `coarse`."""
    for summed in fine.centred:
        kept = [cells.codes[name] for name in fine.factors if name != summed]
        if refines(number_combinations(kept, len(cells.counts))[0], cells.levels(coarse)):
            return True
    return False


def build_terms(
    shapes: Sequence[Shape],
    cells: Cells,
    *,
    flat: Collection[str],
    centred: Mapping[str, tuple[str, ...]],
    related: Mapping[str, RelatedLevels],
    has_residual: bool = True,
) -> tuple[tuple[Term, ...], dict[str, Contrasts]]:
    """The terms, and each one's P_b."""
    plain = [
        _with_levels(shape, shape.name in flat, centred[shape.name], cells) for shape in shapes
    ]
    plain = [related[term.name].given_to(term) if term.name in related else term for term in plain]
    for term in (each for each in plain if each.name in related and not each.covariate):
        if has_residual and rows_share_nothing(term, cells) and is_unrelated(term):
            raise MmanovaError(
                f"`{term.name}` has one row a level, and no two of those levels are related, so it "
                "cannot be told from the residual. Check the `relationship`."
            )
    for term in (each for each in plain if cells.has_members(each)):
        _check_members(term, cells, has_residual)
    for first, second in combinations(plain, 2):
        _check_distinct(first, second, cells)
    for block in dict.fromkeys(term.block for term in plain if term.block):
        _check_independent(block, plain, cells)

    margins = {
        term.name: [each for each in plain if _is_margin(each, term, cells)] for term in plain
    }
    contrasts = {term.name: contrasts_of(term, margins[term.name], cells) for term in plain}
    terms = []
    for term in plain:
        names = tuple(margin.name for margin in margins[term.name])
        df = contrasts[term.name].rank
        if df == 0 and not term.flat:
            raise MmanovaError(
                f"`{term.name}` cannot be told apart from {listing(names[1:] or names)}, which "
                f"between them fit all its {term.n_observed:,} levels. Drop `{term.name}`."
            )
        finer = tuple(
            each.name
            for each in plain
            if not each.flat
            and term in margins[each.name]
            and not _is_centred_against(each, term, cells)
        )
        if term.relationship is not None:
            means = tuple(margin.name for margin in margins[term.name] if not margin.factors)
            term = replace(term, finite_margins=means)
        replication = float(cells.replications(term).sum()) / term.n_observed
        terms.append(
            replace(term, margins=names, finer=finer, df=df, free_df=df, replication=replication)
        )
    return tuple(terms), contrasts

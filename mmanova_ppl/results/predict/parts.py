"""Rows times levels: the one sum behind predictions, marginal means, differences and slopes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Block, Term
from mmanova_ppl.design.rows.cells import locate, members_of, number_combinations
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.labels import term_with_levels
from mmanova_ppl.results.predict.gaussian import gaussian_of
from mmanova_ppl.results.predict.new_levels import exchangeable_noise
from mmanova_ppl.results.predict.new_rows import Predictors
from mmanova_ppl.results.predict.relatives import regression_on_relatives, regression_within_groups
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import MmanovaError, listing


@dataclass(frozen=True, eq=False)
class Part:
    """What one term adds to some rows: `weights @ averages @` the levels of its `cells`.

    Attributes:
        cells: Factor codes, (cell, factor). A cell need not be among the fitted levels.
        labels: What the codes of each factor index.
        weights: (row, average), which hold a scalar covariate's values.
        averages: (average, cell), or None where each average is one cell.
        matrices: A matrix covariate's values, (row or 1, response, response).
    """

    term: Term
    cells: Integers
    labels: Mapping[str, Sequence[str]]
    weights: sparse.csr_array
    averages: sparse.csr_array | None = None
    matrices: Floats | None = None

    @property
    def places(self) -> Integers:
        """Each cell's fitted level, or -1."""
        return locate(self.term.levels, list(self.cells.T), len(self.cells))

    def names(self, cells: Integers) -> list[str]:
        labels = [self.labels[name] for name in self.term.factors]
        return [":".join(own[at] for own, at in zip(labels, cell, strict=True)) for cell in cells]

    def times(self, values: Floats) -> Floats:
        """For (cell, column) values, (row, column)."""
        return self.weights @ (values if self.averages is None else self.averages @ values)

    def combined(self, rows: sparse.csr_array) -> "Part":
        """The part for weighted sums of its rows, which have one matrix covariate in common."""
        return replace(self, weights=sparse.csr_array(rows @ self.weights))


def one_in_each_row(columns: Integers, values: Floats, width: int) -> sparse.csr_array:
    return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), (len(columns), width))


def row_part(term: Term, rows: Predictors) -> Part:
    members = members_of(rows.members, term)
    columns = [rows.codes[name] for name in term.factors] if members is None else [members.ravel()]
    n_members = 1 if members is None else len(members)
    cell_of_row, cells = number_combinations(columns, n_members * rows.count)
    x = np.ones(rows.count) if term.covariate is None else rows.covariates[term.covariate]
    scalars, matrices = (x, None) if x.ndim == 1 else (np.ones(rows.count), x)
    first, *others = (
        one_in_each_row(each, scalars / n_members, len(cells))
        for each in np.split(cell_of_row, n_members)
    )
    return Part(term, cells, rows.labels, sum(others, first), matrices=matrices)


def sample_shape(draws: Draws, kept: slice) -> tuple[int, int]:
    return draws.shape[0], len(range(draws.shape[1])[kept])


def _fitted_levels(design: Design, draws: Draws, term: Term, kept: slice) -> Floats:
    return draws.levels[term_with_levels(design, draws, term.name).name][:, kept]


def _related_levels(
    design: Design,
    draws: Draws,
    part: Part,
    relationship: Mapping[str, object],
    kept: slice,
    rng: np.random.Generator,
) -> Floats:
    block, cells = design.block(part.term.name), part.cells[part.places < 0]
    first, factor = block.terms[0], part.term.related_factor
    keys = [part.term.name, part.term.source, block.name, *([factor.name] if factor else [])]
    given = next((relationship[key] for key in keys if key in relationship), None)
    if factor is None:
        fitted = [":".join(level) for level in design.level_labels(first)]
        weights, root = regression_on_relatives(first, fitted, part.names(cells), given)
    else:
        labels = part.labels[factor.name]
        weights, root = regression_within_groups(first, factor, labels, cells, given)
    levels = [weights @ _fitted_levels(design, draws, each, kept) for each in block.terms]
    mean = np.concatenate(levels, axis=-1)
    noise = rng.standard_normal((*mean.shape[:2], root.shape[1], mean.shape[3]))
    return mean + gaussian_of(draws, block.name, kept).colour(root @ noise)


def _exchangeable_levels(
    design: Design,
    draws: Draws,
    block: Block,
    cells: Integers,
    kept: slice,
    rng: np.random.Generator,
) -> Floats:
    term = block.terms[0]
    centred = np.array([name in term.centred for name in term.factors])
    sizes = term.levels.max(axis=0) + 1
    outer = number_combinations(list(cells[:, ~centred].T), len(cells))[0]
    shape = (*sample_shape(draws, kept), design.covariance_sizes[block.name])
    noise = exchangeable_noise(rng, outer, cells[:, centred], sizes[centred], shape)
    return gaussian_of(draws, block.name, kept).colour(np.moveaxis(noise, 0, 2))


def _new_levels(
    design: Design,
    draws: Draws,
    part: Part,
    kept: slice,
    rng: np.random.Generator,
    relationship: Mapping[str, object],
) -> dict[str, Floats]:
    """The levels that the table lacks, of a term and of the batches that it is correlated with."""
    term, cells = part.term, part.cells[part.places < 0]
    if term.flat:
        raise MmanovaError(
            f"`{term.name}` is fixed, so it has no population from which to draw "
            f"{listing(part.names(cells))}. Use its fitted labels "
            f"({listing(part.names(term.levels), 4)}), or take it out of `fixed`."
        )
    block = design.block(term.name)
    if block.relationship is None:
        values = _exchangeable_levels(design, draws, block, cells, kept, rng)
    else:
        values = _related_levels(design, draws, part, relationship, kept, rng)
    pieces = np.split(values, len(block.terms), axis=-1)
    return {each.name: piece for each, piece in zip(block.terms, pieces, strict=True)}


def sum_of_parts(
    design: Design,
    draws: Draws,
    parts: Sequence[Part],
    kept: slice,
    rng: np.random.Generator,
    relationship: Mapping[str, object],
) -> Floats:
    """In the engine's units, (chain, draw, row, response). Cells that are new are drawn."""
    shape = (*sample_shape(draws, kept), len(design.responses))
    total = np.zeros((parts[0].weights.shape[0], *shape))
    drawn: dict[str, Floats] = {}
    for part in parts:
        term, places = part.term, part.places
        new = places < 0
        levels = np.empty((len(places), *shape))
        if not new.all():
            fitted = _fitted_levels(design, draws, term, kept)
            levels[~new] = np.moveaxis(fitted, 2, 0)[places[~new]]
        if new.any():
            if term.name not in drawn:
                drawn |= _new_levels(design, draws, part, kept, rng, relationship)
            levels[new] = np.moveaxis(drawn.pop(term.name), 2, 0)
        effect = part.times(levels.reshape(len(levels), -1)).reshape(total.shape)
        total += effect if part.matrices is None else effect @ part.matrices.mT[:, None]
    return np.ascontiguousarray(np.moveaxis(total, 0, 2))

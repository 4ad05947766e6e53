"""Step 4. The levels and the errors, given the covariances.

An estimate is a level plus noise, β̂ = β + e, where e holds the finer batches and the errors. By
the identity (11), with N the covariance of e,

    β | β̂ ~ N(P⁻¹ N⁻¹ β̂, P⁻¹),    P = Σ_b⁻¹ + N⁻¹                                 (15), j > c_b

What is left, e, is split among the finer batches and the errors in the same way. Where levels are
not kept, the contrasts are rotated into a few rows with the same scatter, which is all that S_b
needs. `flat` draws the other directions, j ≤ c_b.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.flat import FlatTerms
from mmanova_ppl.analytic.subspaces import Subspace, estimates_of, member_roots, subspaces_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import INTERCEPT
from mmanova_ppl.design.rows.least_squares import joint_coefficients
from mmanova_ppl.design.terms.flat import coefficient_slices
from mmanova_ppl.design.terms.margins import parent_levels
from mmanova_ppl.support.arrays import Floats

# Numbers in the largest array of the draws that are made together: few enough to stay in cache.
NUMBERS_AT_A_TIME = 1 << 18


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that the levels take from least squares. The last axis is one, or the draws.

    Attributes:
        contrasts: For each subspace, rows whose scatter is B_b.
        coefficients: Those of `FlatTerms`, for the responses less `shift`.
        n_tables: The number of tables that stand side by side along the draws.
    """

    contrasts: Sequence[Floats]
    coefficients: Floats
    shift: Floats
    residual_scatter: Floats
    n_tables: int = 1


@dataclass(frozen=True, eq=False)
class Realised:
    """Some draws. Arrays end in (response, draw).

    Attributes:
        levels: By term, if they are kept.
        contrasts: For each term with a factor, rows whose scatter is βᵀ P_b β.
        errors: Rows whose scatter, added to `residual_scatter`, is that of the errors.
    """

    levels: dict[str, Floats]
    contrasts: dict[str, Floats]
    errors: list[Floats]
    residual_scatter: Floats


def draw_part(total: Floats, own: Floats, rest: Floats, normals: Floats) -> Floats:
    """Equation (15), from roots of Σ_b and N. It never inverts Σ_b, which may be near singular."""
    order, width, draws = own.shape
    whiten = stacks.invert_lower(rest)
    unit = np.broadcast_to(stacks.identity(width), (width, width, draws))
    stacked = np.concatenate([stacks.multiply(whiten, own), unit])
    # With K the whitened root and R Rᵀ = I + Kᵀ K, this leaves K R⁻ᵀ above R⁻ᵀ.
    stacks.orthogonalise(stacked)
    gain = stacks.multiply(stacks.transpose(stacked[:order]), whiten)
    normals[: len(total)] += stacks.apply(gain, total)
    return stacks.apply(stacks.multiply(own, stacked[order:]), normals)


def less(total: Floats, part: Floats) -> Floats:
    """total - part, where `total` leaves out its last rows if they are zero."""
    if len(total) == len(part):
        return total - part
    difference = -part
    difference[: len(total)] += total
    return difference


def few_rows(estimates: Floats, units: Floats, df: int) -> Floats:
    """At most `df` rows with the scatter of (..., level, column) `estimates`."""
    directions = np.linalg.svd(estimates / units[..., None, :], full_matrices=False)[0]
    return directions[..., :df].mT @ estimates


class Split:
    """How one subspace's contrasts divide among its members.

    Attributes:
        contrasts: P_b, or None if the estimates are rotated into few rows.
        finer: For each finer batch whose levels are kept: its name, its block's place among the
            finer members, its columns, and the level here that holds each of its own.
    """

    def __init__(self, design: Design, subspace: Subspace, keep_levels: bool) -> None:
        self.subspace, self.term, order = subspace, subspace.terms[0], len(subspace.scales)
        self.contrasts = (
            design.contrasts(self.term) if keep_levels or not self.term.factors else None
        )
        widths = [each.shape[1] for each in subspace.loadings] or [order] * len(subspace.members)
        # The errors are what is left, unless a flat term is.
        self.widths = widths if self.term.flat else widths[:-1]
        self._n_given = self.term.n_levels if self.contrasts else min(self.term.df, order)
        self.n_rows = max(self._n_given, min(self.term.df, self._n_given + sum(widths)))
        names = [design.blocks[place].name for place in subspace.members[not self.term.flat : -1]]
        self.finer = [
            (t.name, names.index(t.block or t.name), columns, parent_levels(t, term, design.cells))
            for term, columns in subspace.columns
            for t in map(design.term, term.finer if keep_levels else ())
        ]

    def normals(self, rng: np.random.Generator, draws: int) -> Floats:
        """Rows with the scatter of ν_b standard normal ones, for every part that is drawn."""
        normals: Floats = rng.standard_normal((self._n_given, sum(self.widths), draws))
        if self.contrasts:
            return self.contrasts.project(normals)
        if spare := self.term.df - self._n_given:
            return np.concatenate([normals, stacks.wishart_rows(rng, spare, *normals.shape[1:])])
        return normals

    def parts(self, normals: Floats, roots: Sequence[Floats], estimates: Floats) -> list[Floats]:
        """The term's own part, each finer member's, and the errors'."""
        lifted = member_roots(roots, self.subspace.members, self.subspace.loadings)
        lifted = [root / self.subspace.scales[:, None, None] for root in lifted]
        left, parts = estimates, []
        for place, own in enumerate(np.split(normals, np.cumsum(self.widths)[:-1], axis=1)):
            if self.term.flat:
                # A flat term absorbs any value, so the data say nothing about the other parts.
                parts.append(stacks.apply(lifted[place], own))
            else:
                rest = stacks.root_of_sum(lifted[place + 1 :])
                parts.append(draw_part(left, lifted[place], rest, own))
            left = less(left, parts[-1])
        return [left, *parts] if self.term.flat else [*parts, left]

    def row_errors(self, errors: Floats) -> Floats:
        """Rows with the scatter that the estimates' errors make in the table's rows."""
        if not self.subspace.loadings:
            return np.multiply(errors, self.subspace.scales[0], out=errors)
        whiten = np.linalg.inv(self.subspace.loadings[-1]) * self.subspace.scales
        return stacks.apply(whiten[..., None], errors).reshape(
            -1, self.subspace.d, errors.shape[-1]
        )


class LevelSampler:
    """What is worked out once about a design, to draw its levels again and again."""

    def __init__(
        self, design: Design, keep_levels: bool, means: Mapping[str, Floats] | None = None
    ) -> None:
        self.design, self.keep_levels, self._means = design, keep_levels, means or {}
        self.splits = [Split(design, each, keep_levels) for each in subspaces_of(design)]
        self.flats = FlatTerms(design)
        self.table = Estimates(
            [self._estimates(split)[..., None] for split in self.splits],
            joint_coefficients(design)[..., None],
            design.cells.shift[:, None],
            design.residual.scatter[..., None],
        )
        self.rows_per_draw = max([self.flats.n_coefficients, *(s.n_rows for s in self.splits)])
        order = max(design.covariance_sizes.values(), default=len(design.responses))
        fitting = NUMBERS_AT_A_TIME // (order * max(self.rows_per_draw, 2 * order))
        self.draws_at_a_time = int(np.clip(fitting, 32, 8192))

    def _estimates(self, split: Split) -> Floats:
        estimates = estimates_of(self.design, split.subspace, self._means)
        units = np.resize(np.sqrt(self.design.noise.diagonal()), estimates.shape[1])
        units /= split.subspace.scales
        return estimates if split.contrasts else few_rows(estimates, units, split.term.df)

    def normals(self, rng: np.random.Generator, draws: int) -> Iterator[Floats]:
        """All the random numbers that `realise` takes, in its order."""
        yield from (split.normals(rng, draws) for split in self.splits)
        yield self.flats.normals(rng, draws)

    def draw(self, rng: np.random.Generator, roots: Sequence[Floats]) -> Realised:
        """One draw for the design's own table, for each draw of the roots of every G."""
        return self.realise(self.normals(rng, roots[0].shape[-1]), roots, self.table)

    def realise(
        self, normals: Iterable[Floats], roots: Sequence[Floats], table: Estimates
    ) -> Realised:
        found, normals = Realised({}, {}, [], table.residual_scatter), iter(normals)
        additions: list[tuple[str, Floats]] = []
        for split, estimates in zip(self.splits, table.contrasts, strict=True):
            own, *finer, errors = split.parts(next(normals), roots, estimates)
            for term, columns in split.subspace.columns:
                if not term.factors:
                    found.levels[term.name] = own + self._means[term.name][:, None]
                    continue
                found.contrasts[term.name] = own[:, columns]
                if self.keep_levels:
                    found.levels[term.name] = own[:, columns]
            found.errors.append(split.row_errors(errors))
            additions += [(name, finer[i][at, columns]) for name, i, columns, at in split.finer]
        errors, shifts, absorbed = self.flats.realise(next(normals), roots, table.n_tables)
        found.errors.append(errors)
        coefficients = table.coefficients + shifts
        for term, span in zip(self.flats.terms, coefficient_slices(self.flats.terms), strict=True):
            if term.factors and term.df:
                found.contrasts[term.name] = coefficients[span]
            if self.keep_levels or not term.factors:
                basis = self.design.flat_basis(term)
                found.levels[term.name] = stacks.weighted(basis, coefficients[span], table.n_tables)
        if self.keep_levels:
            additions += [
                (name, stacks.weighted(*pair, table.n_tables)) for name, pair in absorbed.items()
            ]
        for name, addition in additions:
            found.levels[name] = found.levels[name] + addition
        if self.design.has_mean and INTERCEPT not in self._means:
            found.levels[INTERCEPT] += table.shift
        return found

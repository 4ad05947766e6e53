"""Given the covariances, draw the levels and the errors.

Each stratum's contrasts are a sum of parts, one from each member. With levels, the contrasts are
held level by level. Without, they are rotated into a few rows with the same scatter, which is all
that a finite-population covariance needs.
"""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from mmanova_ppl.analytic import stacks
from mmanova_ppl.analytic.batched.reduction import Reduced, few_rows
from mmanova_ppl.analytic.strata import estimates_about, members_of
from mmanova_ppl.design.design import Design
from mmanova_ppl.design.flat import coefficient_slices, cross_with, joint_gram, joint_terms
from mmanova_ppl.design.least_squares import joint_coefficients
from mmanova_ppl.design.margins import Contrasts, parent_levels
from mmanova_ppl.design.records import INTERCEPT, Term
from mmanova_ppl.support.arrays import Floats, Integers

# Numbers in the largest array of one block of draws: small enough to stay in cache.
BLOCK = 1 << 18


@dataclass(frozen=True, eq=False)
class Realised:
    """One block of draws. Arrays end in (response, draw).

    Attributes:
        levels: By term, if they are kept.
        contrasts: For each term with a factor, rows whose scatter is βᵀ P_b β.
        errors: Rows whose scatter the errors have beyond the least-squares residuals'.
    """

    levels: dict[str, Floats]
    contrasts: dict[str, Floats]
    errors: list[Floats]


def _draw_part(total: Floats, own: Floats, rest: Floats, noise: Floats) -> Floats:
    """Draw u from rows u + e, given the roots of the two covariances. It never inverts `own`."""
    size, _, draws = own.shape
    whiten = stacks.solve_lower(rest, stacks.identity(size))
    unit = np.broadcast_to(stacks.identity(size), (size, size, draws))
    stacked = np.concatenate([stacks.multiply(whiten, own), unit])
    # With K the whitened root and R Rᵀ = I + Kᵀ K, this leaves K R⁻ᵀ above R⁻ᵀ.
    stacks.orthogonalise(stacked)
    gain = stacks.multiply(stacks.transpose(stacked[:size]), whiten)
    noise[: len(total)] += stacks.apply(gain, total)
    return stacks.apply(stacks.multiply(own, stacked[size:]), noise)


def less(total: Floats, part: Floats) -> Floats:
    """total - part, where `total` leaves out its last rows if they are zero."""
    if len(total) == len(part):
        return total - part
    difference = -part
    difference[: len(total)] += total
    return difference


@dataclass(frozen=True, eq=False)
class Split:
    """How one stratum's contrasts divide among its members.

    Attributes:
        estimates: The least-squares contrasts, in the units of the levels.
        parents: For each finer batch, this term's level that holds each of its levels.
        contrasts: P_b, or None if the estimates are rotated.
    """

    term: Term
    members: tuple[int, ...]
    estimates: Floats
    parents: dict[str, Integers]
    contrasts: Contrasts | None

    @property
    def n_rows(self) -> int:
        width = len(self.members) * self.estimates.shape[1]
        return self.term.size if self.contrasts else min(self.term.df, len(self.estimates) + width)

    def _noises(self, rng: np.random.Generator, count: int, draws: int) -> list[Floats]:
        n_rows, size, _ = self.estimates.shape
        normals: Floats = rng.standard_normal((n_rows, count * size, draws))
        if self.contrasts:
            normals = self.contrasts.project(normals)
        elif self.term.df > n_rows:
            zeros = stacks.wishart_rows(rng, self.term.df - n_rows, count * size, draws)
            normals = np.concatenate([normals, zeros])
        return np.split(normals, count, axis=1)

    def parts(self, rng: np.random.Generator, roots: Floats) -> list[Floats]:
        """The term's own part, each finer batch's, and the errors'."""
        roots = roots[list(self.members)] / np.sqrt(self.term.replication)
        left, parts = self.estimates, []
        count = len(roots) if self.term.flat else len(roots) - 1
        for place, noise in enumerate(self._noises(rng, count, roots.shape[-1])):
            if self.term.flat:
                # A flat term absorbs any value, so the data say nothing about the other parts.
                parts.append(stacks.apply(roots[place], noise))
            else:
                rest = stacks.root_of_sum(roots[place + 1 :])
                parts.append(_draw_part(left, roots[place], rest, noise))
            left = less(left, parts[-1])
        return [left, *parts] if self.term.flat else [*parts, left]


def _split_of(design: Design, term: Term, keep_levels: bool, means: Mapping[str, Floats]) -> Split:
    estimates = estimates_about(design, term, means)
    members = members_of(design, term)
    if keep_levels:
        parents = {k: parent_levels(design.term(k), term, design.cells) for k in term.finer}
        return Split(term, members, estimates[:, :, None], parents, design.contrasts(term))
    if not term.factors:
        return Split(term, members, estimates[:, :, None], {}, design.contrasts(term))
    rotated = few_rows(estimates, np.sqrt(design.noise.diagonal()), term.df)
    return Split(term, members, rotated[:, :, None], {}, None)


class LevelSampler:
    """What is worked out once about a design, to draw its levels block after block."""

    def __init__(
        self, design: Design, keep_levels: bool, means: Mapping[str, Floats] | None = None
    ) -> None:
        self._means = means or {}
        self._design, self.keep_levels, self._n_sets = design, keep_levels, 1
        self._shift = design.cells.shift[:, None]
        self.residual_scatter = design.residual_scatter[:, :, None]
        self._splits = [
            _split_of(design, t, keep_levels, self._means) for t in design.terms if t.basis is None
        ]
        self._flats = joint_terms(design)
        root = np.linalg.cholesky(joint_gram(design, self._flats))
        self._spread = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        self._coefficients = joint_coefficients(design)[:, :, None]
        self._absorbed = list(self._absorbed_directions())

    @property
    def rows_per_draw(self) -> int:
        """The most rows that one array holds."""
        return max([len(self._spread), *(split.n_rows for split in self._splits)])

    @property
    def block_length(self) -> int:
        size = len(self._design.responses)
        return int(np.clip(BLOCK // (size * max(self.rows_per_draw, 2 * size)), 32, 8192))

    def with_sets(self, sets: Sequence[Reduced], draws: int) -> Self:
        """The sampler for other sets of responses, side by side with `draws` each."""

        def repeated(arrays: list[Floats]) -> Floats:
            return np.stack(arrays, axis=-1).repeat(draws, axis=-1)

        other = copy(self)
        other._splits = [
            replace(split, estimates=repeated([each.estimates[split.term.name] for each in sets]))
            for split in self._splits
        ]
        other._coefficients = repeated([each.coefficients for each in sets])
        other._shift = repeated([each.shift for each in sets])
        other.residual_scatter = repeated([each.residual_scatter for each in sets])
        other._n_sets = len(sets)
        return other

    def _combine(self, weights: Floats, rows: Floats) -> Floats:
        """Weighted sums of rows. Each set has its own product, so no other affects its rounding."""
        if self._n_sets == 1:
            return np.tensordot(weights, rows, 1)
        by_set = np.split(rows, self._n_sets, axis=-1)
        return np.concatenate([np.tensordot(weights, each, 1) for each in by_set], axis=-1)

    def _coloured(self, roots: Floats, place: int, noise: Floats) -> Floats:
        """Standard normal rows, given the covariance G of the stratum at `place`."""
        return stacks.apply(roots[place], noise)

    def _absorbed_directions(self) -> Iterator[tuple[int, Term, Floats, Floats]]:
        """Each batch's directions that flat terms can mimic, and the coefficients that do so."""
        for place, term in enumerate(self._design.batches):
            cross = term.centre(cross_with(self._design, term, self._flats)) @ self._spread
            directions, sizes, mixtures = np.linalg.svd(cross, full_matrices=False)
            # A direction lies within the flat terms' span or is orthogonal to it.
            inside = sizes > 0.5 * np.sqrt(term.replication)
            if inside.any():
                mimic = self._spread @ mixtures[inside].T * sizes[inside]
                yield place, term, directions[:, inside], mimic

    def draw(self, rng: np.random.Generator, roots: Floats) -> Realised:
        """One draw for each of the roots of G, which are shaped (stratum, d, d, draw)."""
        realised = Realised({}, {}, [])
        additions: list[tuple[str, Floats]] = []
        for split in self._splits:
            own, *finer, errors = split.parts(rng, roots)
            if not split.term.factors:
                realised.levels[split.term.name] = own + self._means[split.term.name][:, None]
            else:
                realised.contrasts[split.term.name] = own
                if self.keep_levels:
                    realised.levels[split.term.name] = own
            errors *= np.sqrt(split.term.replication)
            realised.errors.append(errors)
            if self.keep_levels:
                pairs = zip(split.parents.items(), finer, strict=True)
                additions += [(name, part[parents]) for (name, parents), part in pairs]
        for name, addition in [*additions, *self._draw_flat(rng, roots, realised)]:
            realised.levels[name] = realised.levels[name] + addition
        return realised

    def _draw_flat(
        self, rng: np.random.Generator, roots: Floats, realised: Realised
    ) -> list[tuple[str, Floats]]:
        """Add the jointly solved flat terms. Return what they absorb of each batch's levels."""
        shape = len(self._design.responses), roots.shape[-1]
        errors = self._coloured(roots, -1, rng.standard_normal((len(self._spread), *shape)))
        realised.errors.append(errors)
        coefficients = self._coefficients + self._combine(self._spread, errors)
        additions = []
        for place, term, directions, mimic in self._absorbed:
            noise = rng.standard_normal((mimic.shape[1], *shape)) / np.sqrt(term.replication)
            part = self._coloured(roots, place, noise)
            coefficients -= self._combine(mimic, part)
            if self.keep_levels:
                additions.append((term.name, self._combine(directions, part)))
        for term, span in zip(self._flats, coefficient_slices(self._flats), strict=True):
            if term.factors and term.df:
                realised.contrasts[term.name] = coefficients[span]
            if self.keep_levels or not term.factors:
                basis = self._design.flat_basis(term)
                realised.levels[term.name] = self._combine(basis, coefficients[span])
        if INTERCEPT not in self._means:
            realised.levels[INTERCEPT] += self._shift
        return additions

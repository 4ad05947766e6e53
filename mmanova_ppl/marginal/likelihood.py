"""The likelihood of the covariances with every level integrated out, and the levels given them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from mmanova_ppl.design.linear.forms import Scaled
from mmanova_ppl.design.linear.model import Covariance, LinearModel
from mmanova_ppl.marginal.coefficients import coefficients_of, flat_means
from mmanova_ppl.marginal.dense import DenseRows, dense_cost
from mmanova_ppl.marginal.equations import columns_of, equations_of, fitted
from mmanova_ppl.marginal.guards import each_that_works
from mmanova_ppl.marginal.henderson import Henderson
from mmanova_ppl.priors import KnownCorrelation
from mmanova_ppl.support import triangles
from mmanova_ppl.support.arrays import Booleans, Floats
from mmanova_ppl.support.threads import in_parallel

# Below this cost of a call, in nanoseconds, starting threads takes longer than it saves.
THREADED_COST = 3e6
# Where the responses vary this many times as much as the errors, yᵀR⁻¹y − bᵀQ⁻¹b would lose too
# many digits. The unknowns are then measured from a rough solution.
CANCELLATION = 1e4
# A guess of more than this many times the errors' variance could leave Q singular in rounding.
MOST_GUESSED = 1e6


class Solver(Protocol):
    """One way to integrate the unknowns out.

    Attributes:
        cost: Of one θ, in nanoseconds on a usual core.
        at_once: How many θ are best solved in one call.
        n_normals: How many a draw of the unknowns takes.
    """

    cost: float
    at_once: int
    n_normals: int

    def solve(
        self, omegas: Sequence[Floats], errors: Floats, noise: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """−2 log p(y | θ) less its 2π, and given `noise` the (θ, unknown, replicate) unknowns.

        Args:
            omegas: A stack of Ω for each effect that has a prior.
            errors: (θ, kind, response, response).
        """


def shared_root(model: LinearModel) -> Floats | None:
    """The root of a matrix that every covariance is a multiple of, if nothing else mixes responses.

    Whitened by it, the responses are independent replicates of a model with one response.
    """
    d, kinds = len(model.design.responses), model.kinds
    matrices = [each.form.known_matrix for each in model.covariances]
    first = matrices[0] if matrices else None
    if first is None or not all(np.array_equal(first, each) for each in matrices):  # type: ignore[arg-type]
        return None
    is_plain = kinds.observed.all() and not kinds.known.any() and not model.design.rows.matrices
    if is_plain and all(each.prior is None and each.span.shape[1] == d for each in model.fixed):
        return np.linalg.cholesky(first)
    return None


def _offsets(model: LinearModel) -> dict[str, Floats]:
    """What each one-level term is measured from: its prior's mean, or the responses' mean."""
    offsets = {}
    for effect in model.effects:
        prior = effect.prior if effect.covariance is None else effect.covariance.prior
        if prior is not None and prior.level_mean is not None:
            offsets[effect.name] = prior.level_mean
    if intercept := flat_means(model).get(None):
        offsets[intercept.name] = np.nanmean(model.design.rows.response_matrix(), axis=0)
    return offsets


def _guesses(model: LinearModel, root: Floats | None) -> list[Floats]:
    """An Ω for each covariance: Σ̂_ε for the errors, and a share of the variance for the rest."""
    design = model.design
    scales, noise = model.kinds.row_scales, design.noise
    variances = np.nanvar(design.rows.response_matrix(), axis=0) / (1 + len(model.random))
    errors = noise / np.mean(scales**2)
    spread = np.diag(np.minimum(variances, MOST_GUESSED * errors.diagonal())) + errors / 10
    guesses = []
    for block in design.blocks:
        squares = block.replication * block.terms[0].n_observed / (scales @ scales)
        related = 1 if block.relationship is None else block.relationship.diagonal().mean()
        guesses.append(np.kron(np.linalg.inv(squares), spread) / related)
    guesses += [noise] * len(model.residuals)
    pairs = zip(model.covariances, guesses, strict=True)
    nearest = [each.form.within(each.form.nearest(guess)) for each, guess in pairs]
    if root is None:
        return nearest
    return [each[:1, :1] / root[0, 0] ** 2 for each in nearest]


class Likelihood:
    """It takes θ as one stack of Ω for each of `covariances`, (θ, rank, rank).

    Attributes:
        covariances: The model's, or ones of order 1 if its responses share a `root`.
        root: See `shared_root`.
        guesses: A rough Ω for each.
        cost, n_normals: Those of the cheaper `Solver`.
    """

    def __init__(self, model: LinearModel) -> None:
        self.model, self.root, self._offsets = model, shared_root(model), _offsets(model)
        self.covariances, self._kinds = model.covariances, model.kinds
        self.coefficients = coefficients_of(model)
        self._spans = [effect.span for effect in model.effects]
        self.guesses, centred = _guesses(model, self.root), self._centred_responses()
        counts = model.kinds.observed.sum(axis=1)[model.kinds.of_row]
        flat = sum(
            c.count * c.effect.span.shape[1] for c in self.coefficients if c.precision is None
        )
        self._constant = (counts.sum() - flat) * np.log(2 * np.pi)
        self._constant -= 2 * np.log(model.kinds.row_scales) @ counts
        responses = centred[..., None]
        if self.root is not None:
            responses = triangles.solve_lower(self.root, centred.T).T[:, None]
            self._reduce_to_one_response(self.root)
        self.columns = columns_of(model, self.coefficients, self._spans)
        is_steep = np.mean(centred**2, axis=0) > CANCELLATION * model.design.noise.diagonal()
        self._choose_solver(responses, bool(is_steep.any()))
        self.cost, self.n_normals = self._solver.cost, self._solver.n_normals

    def _choose_solver(self, responses: Floats, is_steep: bool) -> None:
        forms, kinds = {each.name: each.form for each in self.covariances}, self._kinds
        patterns = [
            forms[e.name].pattern if e.covariance else np.ones((span.shape[1],) * 2, bool)
            for e, span in zip(self.model.effects, self._spans, strict=True)
        ]
        given = self.columns, self.coefficients, patterns, kinds.of_row, self._linked()
        self.equations = equations = equations_of(*given, responses)
        self._solver: Solver = Henderson(self.coefficients, equations, kinds)
        if is_steep:
            origin = self.mean([each[None] for each in self.guesses])[0]
            left = responses - fitted(self.columns, equations, origin)
            left *= kinds.observed[kinds.of_row, :, None]
            about = equations_of(*given, left, origin)
            self._solver = Henderson(self.coefficients, about, kinds, origin)
        elif self.root is None and dense_cost(kinds, equations) < self._solver.cost:
            values = responses[..., 0]
            self._solver = DenseRows(self.columns, self.coefficients, equations, kinds, values)

    def _centred_responses(self) -> Floats:
        responses, design = self.model.responses(), self.model.design
        for name, offset in self._offsets.items():
            for values, mixing in self.model.parts(design.term(name)):
                responses -= values @ (offset if mixing is None else mixing @ offset)[None]
        return np.nan_to_num(responses)

    def _reduce_to_one_response(self, root: Floats) -> None:
        one, kinds = np.ones((1, 1)), self._kinds
        self.covariances = tuple(
            Covariance(each.name, Scaled(1, one), KnownCorrelation(one))
            for each in self.covariances
        )
        self._spans = [one] * len(self._spans)
        self._kinds = replace(kinds, observed=kinds.observed[:, :1], known=kinds.known[:, :1, :1])
        flat = sum(each.count for each in self.coefficients if each.precision is None)
        self._constant += (len(kinds.of_row) - flat) * float(triangles.log_determinant(root))

    def _linked(self) -> Booleans:
        """Where some R_k⁻¹ may differ from zero."""
        linked = np.asarray(self._kinds.known.any(axis=0))
        for each in self.covariances[len(self.model.random) :]:
            linked = linked | (abs(each.form.span) @ each.form.pattern @ abs(each.form.span).T > 0)
        return np.eye(len(linked)) + np.tril(linked, -1).any() > 0

    def _solve(
        self, count: int, omegas: Sequence[Floats], noise: Floats | None
    ) -> tuple[Floats, Floats | None]:
        n_random = len(self.model.random)
        residuals = np.empty((count, len(self.model.residuals), *self._kinds.known.shape[1:]))
        for group, each in enumerate(self.covariances[n_random:]):
            residuals[:, group] = each.form.whole(omegas[n_random + group])
        normals = (each.prior.covariance for each in self.model.fixed if each.prior is not None)
        priors = [*omegas[:n_random], *(np.tile(each, (count, 1, 1)) for each in normals)]
        return self._solver.solve(priors, self._kinds.covariances(residuals), noise)

    def evaluate(
        self, omegas: Sequence[Floats], noise: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """log p(y | θ), which is minus infinity where rounding breaks a factor, and the unknowns.

        Args:
            noise: `n_normals` standard normals for each θ. Without it no unknowns are drawn.
        """
        count = len(omegas[0]) if omegas else 1 if noise is None else len(noise)
        logs = np.full(count, -np.inf)
        unknowns = np.zeros((count, 0) if noise is None else (count, *self.equations.shape))

        def fill(chosen: slice) -> None:
            some, own = [each[chosen] for each in omegas], None if noise is None else noise[chosen]
            deviance, drawn = self._solve(chosen.stop - chosen.start, some, own)
            logs[chosen] = -(deviance + self._constant) / 2
            if drawn is not None:
                unknowns[chosen] = drawn

        step = self._solver.at_once
        if is_threaded := count * self._solver.cost > THREADED_COST:
            step = min(step, -(-count // 2))
        pieces = [slice(start, min(start + step, count)) for start in range(0, count, step)]
        if is_threaded:
            in_parallel(lambda piece: each_that_works(fill, piece), pieces)
        else:
            for piece in pieces:
                each_that_works(fill, piece)
        return np.where(np.isfinite(logs), logs, -np.inf), unknowns

    def __call__(self, omegas: Sequence[Floats]) -> Floats:
        return self.evaluate(omegas)[0]

    def mean(self, omegas: Sequence[Floats]) -> Floats:
        """The unknowns' mean, given one θ."""
        return self.evaluate(omegas, np.zeros((1, self._solver.n_normals)))[1]

    def levels(self, unknowns: Floats) -> dict[str, Floats]:
        """Each term's (θ, level, response) levels."""
        design, count, starts = self.model.design, len(unknowns), self.equations.starts
        d = len(design.responses)
        levels: dict[str, Floats] = {
            term.name: np.zeros((count, term.n_levels, d)) for term in design.terms
        }
        for own, start, stop in zip(self.coefficients, starts, starts[1:], strict=False):
            values = unknowns[:, start:stop].reshape(count, own.count, -1).swapaxes(0, 1)
            values = own.operator @ values.reshape(own.count, -1)
            span = own.effect.span if self.root is None else self.root
            values = (values.reshape(-1, span.shape[1]) @ span.T).reshape(-1, count, len(span))
            for place, term in enumerate(own.effect.terms):
                part = values[..., place * d : (place + 1) * d].swapaxes(0, 1)
                if own.holders:
                    mean = part.mean(axis=1, keepdims=True)
                    levels[own.holders[place]] += mean
                    part = part - mean
                levels[term.name] += part
        for name, offset in self._offsets.items():
            levels[name] += offset
        return levels

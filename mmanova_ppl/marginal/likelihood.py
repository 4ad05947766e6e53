"""The likelihood of the covariances with every level integrated out, and the levels given them.

    −2 log p(y | θ) = log|R| + log|G| + log|Q| + yᵀR⁻¹y − bᵀQ⁻¹b + (n − p) log 2π

for n values and p coefficients with flat priors. Given θ the coefficients are N(Q⁻¹b, Q⁻¹).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmanova_ppl.design.linear.forms import Scaled
from mmanova_ppl.design.linear.model import Covariance, LinearModel
from mmanova_ppl.marginal.coefficients import coefficients_of, flat_means
from mmanova_ppl.marginal.equations import columns_of, equations_of, fitted
from mmanova_ppl.marginal.factors import Solution, factor_for
from mmanova_ppl.marginal.guards import each_that_works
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
        cost: Of one θ, in nanoseconds on a usual core.
    """

    def __init__(self, model: LinearModel) -> None:
        self.model, self.root, self._offsets = model, shared_root(model), _offsets(model)
        self.covariances, self._kinds = model.covariances, model.kinds
        self.coefficients = coefficients_of(model)
        self._spans = [effect.span for effect in model.effects]
        responses = (centred := self._centred_responses())[..., None]
        seen = int(model.kinds.counts @ model.kinds.observed.sum(axis=1))
        scales = np.log(model.kinds.row_scales)
        self._constant = -2 * float(scales @ model.kinds.observed.sum(axis=1)[model.kinds.of_row])
        if self.root is not None:
            responses = triangles.solve_lower(self.root, responses[..., 0].T).T[:, None]
            self._reduce_to_one_response(self.root)
        self._normal_priors = {
            each.name: triangles.inverse(each.prior.covariance)
            for each in model.fixed
            if each.prior is not None
        }
        forms = {each.name: each.form for each in self.covariances}
        patterns = [
            forms[e.name].pattern if e.covariance else np.ones((span.shape[1],) * 2, bool)
            for e, span in zip(model.effects, self._spans, strict=True)
        ]
        self.columns = columns_of(model, self.coefficients, self._spans)
        given = self.columns, self.coefficients, patterns, model.kinds.of_row, self._linked()
        self.equations = equations = equations_of(*given, responses)
        self._origin = np.zeros(self.noise_shape)
        self._factor = factor_for(equations)
        self._counts, d = model.kinds.counts, responses.shape[1]
        self.cost = self._factor.cost + len(model.kinds) * (20.0 + 40 * (d > 1) * d * d + d**3)
        for own, width in zip(self.coefficients, equations.widths, strict=True):
            self._constant -= equations.replicates * width * own.log_determinant
            seen -= equations.replicates * width * own.count * (own.precision is None)
        self._constant += seen * np.log(2 * np.pi)
        self.guesses = _guesses(model, self.root)
        if (np.mean(centred**2, axis=0) > CANCELLATION * model.design.noise.diagonal()).any():
            origin = self.mean([each[None] for each in self.guesses])[0]
            left = responses - fitted(self.columns, equations, origin)
            left *= self._kinds.observed[self._kinds.of_row, :, None]
            self.equations, self._origin = equations_of(*given, left, origin), origin
            self._factor = factor_for(self.equations)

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
    ) -> tuple[Floats, Solution]:
        kinds, n_random = self._kinds, len(self.model.random)
        residuals = np.empty((count, len(self.model.residuals), *kinds.known.shape[1:]))
        for group, each in enumerate(self.covariances[n_random:]):
            residuals[:, group] = each.form.whole(omegas[n_random + group])
        errors = kinds.covariances(residuals)
        precisions, logs = triangles.inverse(errors)
        if not kinds.observed.all():
            precisions *= kinds.observed[:, :, None]
        weights, volume = [precisions.reshape(count, -1)], logs @ self._counts
        for place, own in enumerate(self.coefficients):
            if own.precision is not None:
                known = self._normal_priors.get(own.effect.name)
                inverse, logs = known or triangles.inverse(omegas[place])
                weights.append(np.broadcast_to(inverse, (count, *inverse.shape[-2:])))
                volume = volume + own.count * logs
        joined = np.hstack([each.reshape(count, -1) for each in weights])
        solution = self._factor.solve(joined, noise)
        deviance = self.equations.replicates * (volume + solution.log_determinants)
        deviance += joined @ self.equations.squares - solution.explained + self._constant
        return -deviance / 2, solution

    def evaluate(
        self, omegas: Sequence[Floats], noise: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """log p(y | θ), which is minus infinity where rounding breaks a factor, and the unknowns.

        Args:
            noise: Standard normal, of `noise_shape` for each θ. Without it the unknowns are not
                drawn.
        """
        count = len(omegas[0]) if omegas else 1 if noise is None else len(noise)
        logs = np.full(count, -np.inf)
        unknowns = np.zeros((count, 0) if noise is None else noise.shape)

        def fill(chosen: slice) -> None:
            own = None if noise is None else noise[chosen]
            logs[chosen], solution = self._solve(
                len(logs[chosen]), [each[chosen] for each in omegas], own
            )
            if solution.unknowns is not None:
                unknowns[chosen] = self._origin + solution.unknowns

        step = self._factor.at_once
        if is_threaded := count * self.cost > THREADED_COST:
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
        return self.evaluate(omegas, np.zeros((1, *self.noise_shape)))[1]

    @property
    def noise_shape(self) -> tuple[int, int]:
        return self.equations.order, self.equations.replicates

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

"""A model written out again, as one dense Gaussian for the whole table with no levels in it.

Neither the library nor PyMC is used. Small models of two responses can be drawn by Metropolis.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, optimize, stats

CHAINS = 16
THIN = 8
WARM_UP = 400
TAIL_DF = 5


def effects(table: pd.DataFrame, *factors: str, times: object = 1.0) -> np.ndarray:
    """What each level adds to each response, (row, response, level, response).

    `times` is a covariate: a number or a matrix for each row. With numbers, the responses' axes
    have one entry, which stands for the identity.
    """
    codes = table.groupby(list(factors)).ngroup() if factors else np.zeros(len(table), int)
    weights = np.asarray(times, dtype=float)
    matrices = weights if weights.ndim == 3 else weights[..., None, None]
    return np.eye(codes.max() + 1)[codes][:, None, :, None] * matrices[..., :, None, :]


def mixed(design: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The effects of independent levels z, where the batch's levels are `mixing @ z`."""
    return np.einsum("nilj,lk->nikj", design, mixing)


def centring(count: int) -> np.ndarray:
    return np.eye(count) - 1 / count


def residual_estimate(y: pd.DataFrame, *terms: np.ndarray) -> np.ndarray:
    """The least-squares estimate of Σ_ε, when these `effects` are fitted."""
    columns = np.hstack([each[:, 0, :, 0] for each in terms])
    errors = linalg.null_space(columns.T).T @ y.to_numpy()
    return errors.T @ errors / len(errors)


@dataclass(frozen=True)
class Posterior:
    """A model, spelled out.

    Attributes:
        y: (row, response), with NaN where missing.
        flat: The `effects` of the terms that have a flat prior.
        batches: The `effects` of each batch, or a list of those that share a covariance.
        log_prior: Takes each batch's covariance, then each group's, then any hyperparameters.
        normal: (effects, mean, covariance) for each one-level term with a normal prior.
        diagonal: Batches whose correlation Metropolis draws, but then sets to zero.
        weights, known: Row i's error has the covariance known[i] + Σ_ε / weights[i].
        groups: The rows that have each residual covariance. Empty if there is none.
    """

    y: pd.DataFrame
    flat: list[np.ndarray]
    batches: Mapping[str, np.ndarray | list[np.ndarray]]
    log_prior: Callable[..., np.ndarray]
    normal: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...] = ()
    diagonal: tuple[str, ...] = ()
    weights: np.ndarray | float = 1.0
    known: np.ndarray | None = None
    groups: Mapping[str, Any] = field(default_factory=lambda: {"residual": True})

    def log_density(self, covariances: Mapping[str, np.ndarray], *hyperparameters: Any) -> float:
        """Of the covariances, by name, up to a constant."""
        (residual, total, loadings), matrices = self._contrasts, []
        for name, loading in loadings.items():
            matrices.append(covariances[name])
            total = total + np.tensordot(loading @ covariances[name], loading, [(1, 2), (1, 2)])
        quadratic = residual @ np.linalg.solve(total, residual)
        likelihood = -(quadratic + np.linalg.slogdet(total).logabsdet) / 2
        return float(likelihood + self.log_prior(*matrices, *hyperparameters))

    def sample(self, draws: int, rng: np.random.Generator) -> xr.DataArray:
        log_density = self._unconstrained_density()
        size = 3 * (len(self.batches) + len(self.groups))
        found = optimize.minimize(lambda point: -log_density(point[None])[0], np.zeros(size))
        proposal = stats.multivariate_t(found.x, 2 * found.hess_inv, TAIL_DF, seed=rng)
        for _ in range(3):
            points = proposal.rvs(4000)
            logs = log_density(points) - proposal.logpdf(points)
            weights = np.minimum(np.exp(logs - np.quantile(logs, 0.995)), 1)
            centre = np.average(points, axis=0, weights=weights)
            spread = np.cov(points.T, aweights=weights)
            proposal = stats.multivariate_t(centre, spread, TAIL_DF, seed=rng)
        kept = _metropolis(log_density, proposal, draws // CHAINS, rng)
        return xr.DataArray(
            _covariances(kept) * self._masks(),
            dims=("chain", "draw", "batch", "response", "response_bis"),
            coords={"batch": [*self.batches, *self.groups], "response": list(self.y.columns)},
        )

    def _masks(self) -> np.ndarray:
        names = [*self.batches, *self.groups]
        return np.array([np.eye(2) if name in self.diagonal else np.ones((2, 2)) for name in names])

    @cached_property
    def _contrasts(self) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The contrasts of the table that owe nothing to flat terms, their known covariance, and
        how each other covariance loads on them: (contrast, level, column)."""
        y, (n_rows, d) = self.y.to_numpy().ravel(), self.y.shape
        seen = ~np.isnan(y)

        def stacked(design: np.ndarray | list[np.ndarray]) -> np.ndarray:
            if isinstance(design, list):
                return np.concatenate([stacked(each) for each in design], axis=-1)
            design = design * np.eye(d)[:, None] if design.shape[1] == 1 else design
            return design.reshape(len(y), -1, d)[seen]

        flat = [stacked(design).reshape(seen.sum(), -1) for design in self.flat]
        contrasts = linalg.null_space(np.hstack(flat).T).T if flat else np.eye(seen.sum())
        residual, known = contrasts @ y[seen], np.zeros((len(contrasts),) * 2)
        if self.known is not None:
            known += contrasts @ linalg.block_diag(*self.known)[np.ix_(seen, seen)] @ contrasts.T
        for design, mean, covariance in self.normal:
            loading = contrasts @ stacked(design)[:, 0]
            residual, known = residual - loading @ mean, known + loading @ covariance @ loading.T
        errors = {
            name: (np.eye(n_rows) * np.asarray(rows) / np.sqrt(self.weights))[:, None, :, None]
            for name, rows in self.groups.items()
        }
        terms = {**self.batches, **errors}.items()
        return residual, known, {name: np.tensordot(contrasts, stacked(z), 1) for name, z in terms}

    def _unconstrained_density(self) -> Callable[[np.ndarray], np.ndarray]:
        """Over each covariance's two log deviations and the inverse tanh of its correlation."""
        residual, known, by_name = self._contrasts
        loadings = list(by_name.values())
        parts = np.array([np.einsum("mli,nlj->ijmn", each, each) for each in loadings])
        parts = (parts * self._masks()[..., None, None]).reshape(4 * len(loadings), -1)

        def at(point: np.ndarray) -> float:
            root, failed = linalg.lapack.dpotrf(known + (point @ parts).reshape(known.shape), True)
            if failed:
                return -np.inf
            white = linalg.lapack.dtrtrs(root, residual, True)[0]
            return -np.log(root.diagonal()).sum() - white @ white / 2

        def log_density(points: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                matrices = _covariances(points)
                triples = points.reshape(len(points), -1, 3)
                jacobian = 3 * triples[..., :2].sum(axis=-1) - 2 * np.log(np.cosh(triples[..., 2]))
                # A diagonal matrix's variances take a smaller Jacobian than its entries would.
                jacobian -= triples[..., :2].sum(axis=-1) * (1 - self._masks()[:, 0, 1])
                total = self.log_prior(*np.moveaxis(matrices, 1, 0)) + jacobian.sum(axis=-1)
                total += [at(each.ravel()) for each in matrices]
            return np.where(np.isfinite(total), total, -np.inf)

        return log_density


def _metropolis(
    log_density: Callable[[np.ndarray], np.ndarray],
    proposal: Any,
    length: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Fresh proposals alternate with random walks, which free a chain that sticks in a tail."""
    points = proposal.rvs(CHAINS)
    logs, path = log_density(points), []
    for step in range(WARM_UP + length * THIN):
        moved = proposal.rvs(CHAINS)
        if step % 2:
            moved, correction = points + (moved - proposal.loc) * 0.5, 0.0
        else:
            correction = proposal.logpdf(points) - proposal.logpdf(moved)
        new = log_density(moved)
        accept = new + correction + rng.exponential(size=CHAINS) > logs
        points, logs = np.where(accept[:, None], moved, points), np.where(accept, new, logs)
        path.append(points)
    return np.stack(path[WARM_UP::THIN], axis=1)


def _covariances(points: np.ndarray) -> np.ndarray:
    triples = points.reshape(*points.shape[:-1], -1, 3)
    deviations, correlation = np.exp(triples[..., :2]), np.tanh(triples[..., 2:, None])
    unit = np.eye(2) + correlation * (1 - np.eye(2))
    return deviations[..., :, None] * unit * deviations[..., None, :]

"""θ: every covariance's coordinates and its prior's hyperparameters, as one vector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmanova_ppl.design.linear.model import Covariance
from mmanova_ppl.marginal.charts import chart_about
from mmanova_ppl.marginal.guards import each_that_works
from mmanova_ppl.marginal.likelihood import Likelihood
from mmanova_ppl.priors.noise import noise_parts
from mmanova_ppl.support.arrays import Floats

# A standard deviation further than e to this power from the chart's centre is lost in rounding.
REACH = 13.0


@dataclass(frozen=True, eq=False)
class Point:
    """Some values of θ, unpacked.

    Attributes:
        roots: For each covariance, a root of Ω: (θ, rank, rank).
        omegas: Those Ω.
        log_prior: The prior's density of θ, less a constant. Minus infinity out of reach.
    """

    roots: Sequence[Floats]
    omegas: Sequence[Floats]
    log_prior: Floats


class Parameters:
    """Coordinates about a guess of each Ω.

    Attributes:
        places: Each covariance's coordinates in θ.
        hyperparameters: By name, those of each prior that has any.
    """

    def __init__(self, likelihood: Likelihood, guesses: Sequence[Floats]) -> None:
        self.covariances: Sequence[Covariance] = likelihood.covariances
        self._names = [each.name for each in self.covariances]
        self._noises = [noise_parts(likelihood.model.design, name) for name in self._names]
        self.guesses = guesses
        self.noises = [
            each.form.within(noise)
            for each, noise in zip(self.covariances, self._noise(self._whole(guesses)), strict=True)
        ]
        self._charts = [
            chart_about(each.form, guess, noise if each.prior.on_total else None)
            for each, guess, noise in zip(self.covariances, guesses, self.noises, strict=True)
        ]
        self.places: list[slice] = []
        self.hyperparameters: dict[str, slice] = {}
        self.size = 0
        for each in self.covariances:
            self.places.append(self._next(each.form.n_parameters))
            if each.prior.hyperparameter_names:
                self.hyperparameters[each.name] = self._next(each.prior.n_coordinates)

    def _next(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _whole(self, omegas: Sequence[Floats]) -> list[Floats]:
        return [c.form.whole(each) for c, each in zip(self.covariances, omegas, strict=True)]

    def _noise(self, matrices: Sequence[Floats]) -> list[Floats]:
        """U less Σ, for each covariance."""
        by_name = dict(zip(self._names, matrices, strict=True))
        return [
            noise.given(by_name, np, each.shape[-1])
            for noise, each in zip(self._noises, matrices, strict=True)
        ]

    @property
    def log_volume(self) -> float:
        """What `Point.log_prior` leaves out that depends on the guesses."""
        return sum(chart.log_volume for chart in self._charts)

    @property
    def groups(self) -> list[np.ndarray]:
        """Sets of coordinates that depend more on each other than on the rest."""
        every, groups = np.arange(self.size), []
        for name, place in zip(self._names, self.places, strict=True):
            groups.append(every[place])
            if own := self.hyperparameters.get(name):
                groups += [every[own], every[place.start : own.stop]]
        return [each for each in groups if 0 < len(each) < self.size]

    def at(self, thetas: Floats) -> Point:
        inside = np.asarray((np.abs(thetas) < REACH).all(axis=1))
        thetas = np.where(inside[:, None], thetas, 0)
        roots, volume = [], np.zeros(len(thetas))
        for chart, place in zip(self._charts, self.places, strict=True):
            triangle, log_jacobian = chart.triangle(thetas[:, place])
            roots.append(chart.axes @ triangle)
            volume += log_jacobian
        omegas = [root @ root.mT for root in roots]
        logs = np.full(len(thetas), -np.inf)

        def fill(chosen: slice) -> None:
            logs[chosen] = self.log_prior([each[chosen] for each in omegas], thetas[chosen])

        each_that_works(fill, slice(0, len(thetas)))
        return Point(roots, omegas, np.where(inside & np.isfinite(logs), logs + volume, -np.inf))

    def log_prior(self, omegas: Sequence[Floats], thetas: Floats) -> Floats:
        """Of the free entries of each Ω, and of the hyperparameters in `thetas`."""
        matrices, total = self._whole(omegas), np.zeros(len(thetas))
        noises = self._noise(matrices)
        for each, matrix, noise in zip(self.covariances, matrices, noises, strict=True):
            given = {}
            if place := self.hyperparameters.get(each.name):
                given["theta"] = thetas[:, place]
                total += each.prior.hyper_log_density(thetas[:, place])
            total += each.prior.log_densities(matrix, noise, **given)
        return total

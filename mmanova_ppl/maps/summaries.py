"""What a map keeps of each point's draws: quantiles of criteria, shares and coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import RESIDUAL
from mmanova_ppl.draws import Draws
from mmanova_ppl.results.coefficients import Coefficients
from mmanova_ppl.results.covariances import reported
from mmanova_ppl.results.criteria import CRITERIA, POPULATIONS, PROBABILITIES, sorted_quantiles
from mmanova_ppl.results.populations import fixed_factors
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import contributions, contributions_at, curve_groups, source_names
from mmanova_ppl.support.arrays import Floats

# The dim of the values of `at`. Without any, it has one entry, for the whole table.
AT = "value of at"
DIMS = {
    "criteria": [AT, "population", "batch", "criterion", "quantile"],
    "shares": [AT, "term", "response", "quantile"],
    "coefficients": ["coefficient", "response", "quantile"],
}


def batch_names(design: Design) -> list[str]:
    """The sources that have a covariance."""
    return [*dict.fromkeys(design.term(name).source for name in design.finite_names[:-1]), RESIDUAL]


@dataclass(frozen=True, eq=False)
class Summaries:
    """Those of one design: the whole map's, or that of some points with gaps.

    Attributes:
        population: That of the shares.
        at: The covariates' values, as arrays of one length.
    """

    design: Design
    population: str
    at: Mapping[str, Floats] | None
    has_coefficients: bool

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.design)

    @cached_property
    def places(self) -> list[dict[str, float] | None]:
        """Each value of `at` on its own."""
        if self.at is None:
            return [None]
        return [dict(zip(self.at, row, strict=True)) for row in zip(*self.at.values(), strict=True)]

    @cached_property
    def labels(self) -> dict[str, Sequence[object]]:
        design = self.design
        labels: dict[str, Sequence[object]] = {
            AT: range(len(self.places)),
            "population": list(POPULATIONS),
            "batch": batch_names(design),
            "criterion": list(CRITERIA),
            "term": source_names(design) if self.at is None else [*curve_groups(design), RESIDUAL],
            "response": list(design.responses),
            "quantile": list(PROBABILITIES),
        }
        return labels | ({"coefficient": self.coefficients.names} if self.has_coefficients else {})

    @property
    def dims(self) -> dict[str, list[str]]:
        return {name: dims for name, dims in DIMS.items() if dims[0] in self.labels}

    def blank(self, count: int) -> dict[str, Floats]:
        """NaN for each result of `count` points."""
        return {
            name: np.full((count, *(len(self.labels[dim]) for dim in dims)), np.nan)
            for name, dims in self.dims.items()
        }

    def of(self, draws: Draws, seeds: Sequence[int], whole: "Summaries") -> dict[str, Floats]:
        """The results of one point for each chain, under the labels of `whole`."""

        def among(dim: str, names: Sequence[object]) -> list[int]:
            return list(map(whole.labels[dim].index, names))

        found = whole.blank(len(seeds))
        for place, at in enumerate(self.places):
            for kind, population in enumerate(POPULATIONS):
                own = reported(self.design, draws, population, at)
                series = np.stack([own.log_determinants, own.totals(), own.traces()], axis=-1)
                criteria = found["criteria"][:, place, kind]
                criteria[:, among("batch", own.names), 1:] = _quantiles(series)
        with np.errstate(over="ignore"):
            found["criteria"][..., 0, :] = np.exp(found["criteria"][..., 1, :])
        found["shares"][:, :, among("term", self.labels["term"])] = self._shares(draws)
        if self.has_coefficients and self._is_coded_as(whole):
            names = among("coefficient", self.coefficients.names)
            for chain, seed in enumerate(seeds):
                # Alone, so that its random numbers do not depend on which points came with it.
                point = Posterior(self.design, {}, _chain(draws, chain), settings={"seed": seed})
                found["coefficients"][chain, names] = _quantiles(self.coefficients.of(point))[0]
        return found

    def _shares(self, draws: Draws) -> Floats:
        """Their quantiles: (chain, value of at, source, response, quantile)."""
        design, population = self.design, self.population
        if self.at is None:
            parts = [each[:, :, None] for each in contributions(design, draws, population).values()]
        else:
            responses = list(range(len(design.responses)))
            parts = [*contributions_at(design, draws, population, self.at, responses).values()]
        stacked = np.stack([np.moveaxis(part, 1, -1) for part in parts])
        stacked /= stacked.sum(axis=0)
        return np.moveaxis(sorted_quantiles(stacked), 0, 2)

    def _is_coded_as(self, whole: "Summaries") -> bool:
        """Gaps that take away a reference level or a column change what the others mean."""
        own, theirs = self.design.factors, whole.design.factors
        return (
            all(
                own[name].labels[0] == theirs[name].labels[0] for name in fixed_factors(self.design)
            )
            and {*self.coefficients.names} <= {*whole.coefficients.names}
            and {*self.coefficients.dropped} <= {*whole.coefficients.dropped}
        )


def _chain(draws: Draws, chain: int) -> Draws:
    return draws.taken(lambda values: values[chain : chain + 1].copy())


def _quantiles(values: Floats) -> Floats:
    """(chain, draw, ...) as (chain, ..., quantile)."""
    return sorted_quantiles(np.moveaxis(values, 1, -1).copy())

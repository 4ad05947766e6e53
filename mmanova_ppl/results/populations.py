"""Levels measured from the population's mean, or from the mean of the levels in the table.

A batch that sums to zero over a factor has left its mean to the term without that factor. Under
a flat prior the data say nothing about that mean, so it keeps its prior, N(0, Σ / n). To free the
batch, draw the mean, add it to the levels and take it from the coarser term. If that term is a
batch too, the mean is drawn given its levels, of which it is a part.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.design.records import Term
from mmanova_ppl.design.rows.cells import locate
from mmanova_ppl.design.terms.margins import Contrasts
from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.labels import not_kept
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.predict.gaussian import gaussian_of
from mmanova_ppl.support.arrays import Floats, Integers
from mmanova_ppl.support.errors import check_choice, listing

# Keeps these draws apart from the samplers', which take the same seed.
_STREAM = 1_000


def derived_generator(fit: Posterior, *key: int) -> np.random.Generator:
    """Random numbers that are the same whenever this fit, saved or not, is asked for a result."""
    return np.random.default_rng([fit.settings.get("seed", 0), _STREAM, *key])


class _Lazy(Mapping[str, Floats]):
    """Levels that are worked out when they are first asked for."""

    def __init__(self, fitted: Mapping[str, Floats], make: Callable[[str], Floats]) -> None:
        self._fitted, self._make = fitted, make
        self._made: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._fitted

    def __iter__(self) -> Iterator[str]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)


def fixed_factors(design: Design) -> set[str]:
    """The factors whose labels in the table are all that there are."""
    return {name for term in design.terms if term.flat for name in term.factors}


def _sampled_sums(design: Design, term: Term) -> list[str]:
    """The sampled factors over which a batch sums to zero."""
    fixed = fixed_factors(design)
    return [name for name in term.centred if name not in fixed]


def _term_on(design: Design, factors: set[str], covariate: str | None) -> Term | None:
    alike = [t for t in design.terms if set(t.factors) == factors and t.covariate == covariate]
    return min(alike, key=lambda term: term.relationship is not None, default=None)


@dataclass(frozen=True, eq=False)
class _Mean:
    """The mean of `batch` over one factor, which `holder` has kept.

    Attributes:
        centred: The factors over which that mean still sums to zero.
        gain: Its regression on the holder's levels, (chain, draw, 1, response). None if flat.
        variance: What is left of its variance after that regression.
    """

    batch: Term
    holder: Term
    centred: tuple[str, ...]
    gain: Floats | None
    variance: Floats

    @property
    def parents(self) -> Integers:
        """The holder's level for each of the batch's."""
        batch = self.batch
        codes = [batch.levels[:, batch.factors.index(name)] for name in self.holder.factors]
        return locate(self.holder.levels, codes, batch.n_levels)


class _Freed:
    """Frees the batches one factor at a time, and keeps track of their variances."""

    def __init__(self, fit: Posterior) -> None:
        design, own = fit.design, fit.draws.superpopulation
        self._fit, self._means = fit, list[_Mean]()
        self._drawn: dict[int, Floats] = {}
        self.centred = {term.name: term.centred for term in design.terms}
        diagonals = np.moveaxis(own.variances()[..., None, :], 2, 0)
        self._fitted_variances = dict(zip(own.names, diagonals, strict=True))
        variances = dict(self._fitted_variances)
        for factor in design.factors:
            for batch in (t for t in design.batches if factor in _sampled_sums(design, t)):
                holder = _term_on(design, set(batch.factors) - {factor}, batch.covariate)
                assert holder is not None
                size = batch.grid[1 + batch.centred.index(factor)]
                variance, gain = variances[batch.name] / size, None
                if holder.factors and not holder.flat:
                    whole = variances[holder.name]
                    variance = np.minimum(variance, whole)
                    gain = np.divide(variance, whole, out=np.zeros(whole.shape), where=whole > 0)
                    variances[holder.name], variance = whole - variance, variance * (1 - gain)
                left = tuple(name for name in self.centred[batch.name] if name != factor)
                self.centred[batch.name] = left
                self._means.append(_Mean(batch, holder, left, gain, variance))

    def levels(self, name: str, before: int | None = None) -> Floats:
        values = self._fit.draws.levels[name]
        for place, mean in enumerate(self._means[:before]):
            if mean.batch.name == name:
                values = values + self._draw(place)[:, :, mean.parents]
            elif mean.holder.name == name:
                values = values - self._draw(place)
        return values

    def _draw(self, place: int) -> Floats:
        if place not in self._drawn:
            mean = self._means[place]
            values = np.sqrt(mean.variance) * self._standard_noise(mean)
            if mean.gain is not None:
                values += mean.gain * self.levels(mean.holder.name, before=place)
            for factor in mean.centred:
                values = _centred_over(values, mean.holder, factor)
            self._drawn[place] = values
        return self._drawn[place]

    def _standard_noise(self, mean: _Mean) -> Floats:
        """Of variance one, with the batch's correlations. The terms of a block share a draw."""
        design, draws = self._fit.design, self._fit.draws
        block = design.block(mean.batch.name)
        rng = derived_generator(self._fit, 1 + design.blocks.index(block), len(mean.centred))
        shape = (*draws.shape, mean.holder.n_levels, design.covariance_sizes[block.name])
        noise = gaussian_of(draws, block.name, slice(None)).colour(rng.standard_normal(shape))
        own = np.split(noise, len(block.terms), axis=-1)[block.terms.index(mean.batch)]
        spread = np.sqrt(self._fitted_variances[mean.batch.name])
        return own / np.where(spread > 0, spread, 1)


def _centred_over(values: Floats, term: Term, factor: str) -> Floats:
    """(chain, draw, level, response) less their means over one factor of the term."""
    others = [at for at, name in enumerate(term.factors) if name != factor]
    groups = locate(term.levels[:, others], list(term.levels[:, others].T), term.n_levels)
    centred = Contrasts(np.ones(term.n_levels, dtype=bool), [groups])
    return np.moveaxis(centred.project(np.moveaxis(values, 2, 0)), 0, 2)


def _from_own_mean(fit: Posterior, name: str) -> Floats:
    design, levels = fit.design, fit.draws.levels
    term = design.term(name)

    def mean_of(batch: Term) -> Floats:
        if batch.name not in levels:
            raise not_kept(batch.name)
        return levels[batch.name][:, :, batch.observed].mean(axis=2, keepdims=True)

    free = [t for t in design.batches if t.factors and not t.centred]
    if term.factors:
        return levels[name] - mean_of(term) if term in free else levels[name]
    return sum((mean_of(t) for t in free if t.covariate == term.covariate), levels[name])


def in_population(fit: Posterior, population: str | None) -> Posterior:
    """The fit with its levels measured as `population` asks. None leaves them as fitted."""
    if population is None:
        return fit
    check_choice("population", population, POPULATIONS)
    design = fit.design
    if population == "finite":
        levels = _Lazy(fit.draws.levels, lambda name: _from_own_mean(fit, name))
    elif any(_sampled_sums(design, term) for term in design.batches):
        freed = _Freed(fit)
        levels = _Lazy(fit.draws.levels, freed.levels)
        terms = tuple(replace(term, centred=freed.centred[term.name]) for term in design.terms)
        design = replace(design, terms=terms)
    else:
        return fit
    return replace(fit, design=design, draws=replace(fit.draws, levels=levels))


def constrained_mean_notes(design: Design, term: Term) -> list[str]:
    """For an intercept or a common slope that holds the mean of a batch's levels, what it is."""
    sums = [_sampled_sums(design, t) for t in design.batches if t.covariate == term.covariate]
    factors = dict.fromkeys(name for each in sums for name in each)
    if term.factors or not factors:
        return []
    return [
        f"`{term.name}` is the mean over the levels of {listing(factors)} in this table, which sum "
        "to zero. The population's is less certain: `fit.coefficients()` gives it."
    ]

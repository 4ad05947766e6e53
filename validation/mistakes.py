"""Mistakes to plant in the closed form or the sweep, each on a design where it matters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import xarray as xr
from scipy.linalg import helmert

import mmanova_ppl as mm
from mmanova_ppl import analytic
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.priors import Priors
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.support.arrays import Seed
from models import catalogue
from validation.sweep_mistakes import no_determinant, no_phantom_levels, sweep_with

Populations = dict[str, xr.DataArray]
DRAWS = 4000


@cache
def _model(name: str) -> mm.Model:
    return catalogue()[name].model()


def _populations(design: Design, priors: Priors, found: Draws) -> Populations:
    fit = Fit(design, priors, found)
    return {population: fit.covariances(population) for population in ("super", "finite")}


def _draw(
    design: Design, priors: Priors, rng: np.random.Generator, draws: int, posterior: str = "joint"
) -> Populations:
    found = analytic.sample(design, priors, draws=draws, rng=rng, posterior=posterior, levels=False)
    return _populations(design, priors, found)


def _in_sweep(
    mistake: Callable, model: mm.Model, rng: np.random.Generator, draws: int
) -> Populations:
    return _populations(model.design, model.priors, sweep_with(mistake, model, rng, draws))


def printed_residual_df(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    """n less the number of levels, in place of n less the rank."""
    df = len(model.design.rows) - sum(term.n_levels for term in model.design.terms)
    return _draw(model.design.with_residual(df=df), model.priors, rng, draws)


def sequential_truncation(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    return _draw(model.design, model.priors, rng, draws, "sequential")


def dropped_level(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    """B_b from every labelled level but the first: the right B_b of a table altered to suit."""
    design = model.design
    (term,) = design.batches
    level, y = design.row_levels(term), design.rows.response_matrix()
    estimates = np.array([y[level == at].mean(axis=0) for at in range(term.n_levels)]) - y.mean(
        axis=0
    )
    y += (helmert(term.n_levels).T @ estimates[1:] - estimates)[level]
    return _draw(design.on(replace(design.rows, responses=tuple(y.T))), model.priors, rng, draws)


def df_off_by_one(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    """n_b degrees of freedom for the batch, in place of n_b - 1."""
    name = model.design.batches[0].name
    priors = {**model.priors, name: replace(model.priors[name], df=1.0)}
    return _draw(model.design, priors, rng, draws)


def missing_jacobian(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    """A Metropolis chain on the Cholesky factor of Σ_ε that forgets to change variables."""
    proposals = _draw(model.design, model.priors, rng, draws)
    roots = np.linalg.cholesky(proposals["super"].sel(batch="residual").to_numpy())
    logs = -np.log(np.diagonal(roots, axis1=-2, axis2=-1)) @ np.arange(roots.shape[-1], 0, -1)
    chains, path = np.arange(len(logs)), np.zeros(logs.shape, dtype=int)
    slack = rng.exponential(size=logs.shape)
    for step in range(1, logs.shape[1]):
        held = path[:, step - 1]
        path[:, step] = np.where(logs[:, step] + slack[:, step] > logs[chains, held], step, held)
    return {
        population: array.copy(data=array.to_numpy()[chains[:, None], path])
        for population, array in proposals.items()
    }


def slope_replication(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    """n / n_b for a slope, in place of Σ x² / n_b."""
    design = model.design
    terms = tuple(
        term if term.flat else replace(term, replication=len(design.rows) / term.n_levels)
        for term in design.terms
    )
    return _draw(replace(design, terms=terms), model.priors, rng, draws)


def shuffled_batches(model: mm.Model, rng: np.random.Generator, draws: int) -> Populations:
    """Every batch's own draws are right, but they are paired with others' at random."""
    right = _draw(model.design, model.priors, rng, draws)
    chains, length, batches = right["super"].shape[:3]
    order = rng.random((chains, length, batches, 1, 1)).argsort(axis=1)
    return {
        population: array.copy(data=np.take_along_axis(array.to_numpy(), order, axis=1))
        for population, array in right.items()
    }


@dataclass(frozen=True)
class Mistake:
    """`right` and `wrong` each give something that `mm.agreement` takes."""

    model: str
    plant: Callable[[mm.Model, np.random.Generator, int], Populations]

    def right(self, rng: Seed = None, draws: int = DRAWS) -> Populations:
        model = _model(self.model)
        return _draw(model.design, model.priors, np.random.default_rng(rng), draws)

    def wrong(self, rng: Seed = None, draws: int = DRAWS) -> Populations:
        return self.plant(_model(self.model), np.random.default_rng(rng), draws)


MISTAKES = {
    "printed residual degrees of freedom": Mistake("crossed", printed_residual_df),
    "sequential truncation": Mistake("one_way_1_5x3", sequential_truncation),
    "B_b with a labelled level dropped": Mistake("one_way_1_8x5", dropped_level),
    "degrees of freedom off by one": Mistake("one_way_1_8x5", df_off_by_one),
    "missing Jacobian": Mistake("one_way_1_8x5", missing_jacobian),
    "wrong replication for a slope": Mistake("slopes", slope_replication),
    "batches shuffled against each other": Mistake("nested", shuffled_batches),
    # With fewer levels the flat prior's posterior is improper, and the chains overflow.
    "the sweep without phantom levels": Mistake(
        "one_way_1_8x5", partial(_in_sweep, no_phantom_levels)
    ),
    "the sweep's interweaving without its determinant": Mistake(
        "one_way_1_8x5", partial(_in_sweep, no_determinant)
    ),
}

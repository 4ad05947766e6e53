"""Mistakes to plant in our samplers and in textbook ones, each on a model where it matters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from scipy.linalg import helmert

import mmanova_ppl as mm
from mmanova_ppl import analytic
from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import DenseCovariances, Draws
from mmanova_ppl.priors import Priors
from mmanova_ppl.results.fit import Fit
from mmanova_ppl.support.arrays import Seed
from mmanova_ppl.support.compat import load_pymc
from models import catalogue
from validation.marginal_mistakes import OneLevelShort, StaleLevels, marginal_with
from validation.sweep_mistakes import no_determinant, no_phantom_levels, sweep_with

DRAWS = 4000


@cache
def _model(name: str) -> mm.Model:
    return catalogue()[name].model()


def _draw(
    design: Design, priors: Priors, rng: np.random.Generator, draws: int, posterior: str = "joint"
) -> Draws:
    return analytic.sample(design, priors, draws=draws, rng=rng, posterior=posterior)


def printed_residual_df(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    """n less the number of levels, in place of n less the rank."""
    df = len(model.design.rows) - sum(term.n_levels for term in model.design.terms)
    return _draw(model.design.with_residual(df=df), model.priors, rng, draws)


def sequential_truncation(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    return _draw(model.design, model.priors, rng, draws, "sequential")


def dropped_level(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    """B_b from every labelled level but the first: the right B_b of a table altered to suit."""
    design = model.design
    (term,) = design.batches
    level, y = design.row_levels(term), design.rows.response_matrix()
    estimates = np.array([y[level == at].mean(axis=0) for at in range(term.n_levels)]) - y.mean(
        axis=0
    )
    y += (helmert(term.n_levels).T @ estimates[1:] - estimates)[level]
    return _draw(design.on(replace(design.rows, responses=tuple(y.T))), model.priors, rng, draws)


def df_off_by_one(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    """n_b degrees of freedom for the batch, in place of n_b - 1."""
    name = model.design.batches[0].name
    priors = {**model.priors, name: replace(model.priors[name], df=1.0)}
    return _draw(model.design, priors, rng, draws)


def missing_jacobian(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    """A Metropolis chain on the Cholesky factor of Σ_ε that forgets to change variables."""
    proposals = _draw(model.design, model.priors, rng, draws)
    roots = np.linalg.cholesky(proposals.covariance("residual"))
    logs = -np.log(np.diagonal(roots, axis1=-2, axis2=-1)) @ np.arange(roots.shape[-1], 0, -1)
    chains, path = np.arange(len(logs)), np.zeros(logs.shape, dtype=int)
    slack = rng.exponential(size=logs.shape)
    for step in range(1, logs.shape[1]):
        held = path[:, step - 1]
        path[:, step] = np.where(logs[:, step] + slack[:, step] > logs[chains, held], step, held)
    return proposals.taken(lambda values: values[chains[:, None], path])


def slope_replication(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    """n / n_b for a slope, in place of Σ x² / n_b."""
    design = model.design
    terms = tuple(
        term if term.flat else replace(term, replication=len(design.rows) / term.n_levels)
        for term in design.terms
    )
    return _draw(replace(design, terms=terms), model.priors, rng, draws)


def shuffled_batches(model: mm.Model, rng: np.random.Generator, draws: int) -> Draws:
    """Every batch's own draws are right, but they are paired with others' at random."""
    right = _draw(model.design, model.priors, rng, draws)
    orders = {name: rng.permutation(right.shape[1]) for name in model.design.super_names}

    def shuffled(own: DenseCovariances) -> DenseCovariances:
        logs, values = (
            np.stack([each[:, orders[name], at] for at, name in enumerate(own.names)], axis=2)
            for each in (own.log_determinants, own.values)
        )
        return replace(own, log_determinants=logs, values=values)

    levels = {name: each[:, orders.get(name, slice(None))] for name, each in right.levels.items()}
    populations = {name: shuffled(getattr(right, name)) for name in ("superpopulation", "finite")}
    return replace(right, levels=levels, **populations)


@dataclass(frozen=True)
class Mistake:
    """`right` and `wrong` each give a fit of one of the catalogue's models."""

    model: str
    plant: Callable[[mm.Model, np.random.Generator, int], Draws]

    def right(self, rng: Seed = None, draws: int = DRAWS) -> Fit:
        return _model(self.model).fit(draws=draws, rng=rng)

    def wrong(self, rng: Seed = None, draws: int = DRAWS) -> Fit:
        model = _model(self.model)
        return Fit(model.design, model.priors, self.plant(model, np.random.default_rng(rng), draws))

    def verify(self, fit: Fit, rng: Seed) -> mm.Verification:
        return fit.verify(rng=rng)

    def by_nuts(self, rng: Seed) -> Fit:
        return _model(self.model).fit(engine="pymc", rng=rng, progress=False)


@dataclass(frozen=True)
class TextbookMistake:
    """The same for a model of `validation.textbook`, whose draws are a dict."""

    model: str
    mistake: str

    @property
    def _module(self) -> ModuleType:
        load_pymc()
        return import_module(f"validation.textbook.{self.model}")

    def right(self, rng: Seed = None, draws: int = DRAWS) -> dict[str, np.ndarray]:
        return self._module.sample(np.random.default_rng(rng), draws)

    def wrong(self, rng: Seed = None, draws: int = DRAWS) -> dict[str, np.ndarray]:
        return self._module.sample(np.random.default_rng(rng), draws, self.mistake)

    def verify(self, draws: dict[str, np.ndarray], rng: Seed) -> mm.Verification:
        return mm.verify(self._module.model(), draws, rng=rng)

    def by_nuts(self, rng: Seed) -> Any:
        return mm.sample(self._module.model(), rng=rng, progress=False)


def _textbook() -> dict[str, TextbookMistake]:
    models = ("regression", "multinomial", "kalman", "hierarchy", "ordered_means", "change_point")
    return {
        mistake: TextbookMistake(model, mistake)
        for model in models
        for mistake in TextbookMistake(model, "")._module.MISTAKES
    }


MISTAKES: dict[str, Mistake | TextbookMistake] = {
    "printed residual degrees of freedom": Mistake("crossed", printed_residual_df),
    "sequential truncation": Mistake("one_way_1_5x3", sequential_truncation),
    "B_b with a labelled level dropped": Mistake("one_way_1_8x5", dropped_level),
    "degrees of freedom off by one": Mistake("one_way_1_8x5", df_off_by_one),
    "missing Jacobian": Mistake("one_way_1_8x5", missing_jacobian),
    "wrong replication for a slope": Mistake("slopes", slope_replication),
    "batches shuffled against each other": Mistake("nested", shuffled_batches),
    # With fewer levels the flat prior's posterior is improper, and the chains overflow.
    "the sweep without phantom levels": Mistake(
        "one_way_1_8x5", partial(sweep_with, no_phantom_levels)
    ),
    "the sweep's interweaving without its determinant": Mistake(
        "one_way_1_8x5", partial(sweep_with, no_determinant)
    ),
    "the marginal likelihood with a level too few in G": Mistake(
        "one_way_1_8x5", partial(marginal_with, OneLevelShort)
    ),
    "the marginal engine's levels given another draw": Mistake(
        "one_way_1_5x3", partial(marginal_with, StaleLevels)
    ),
    **_textbook(),
}

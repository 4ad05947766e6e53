"""Mistakes to plant in the Gibbs sweep. Each alters the numbers that its compiled steps read."""

from collections.abc import Callable

import numpy as np

import mmanova_ppl as mm
from mmanova_ppl import gibbs
from mmanova_ppl.draws import Draws
from mmanova_ppl.gibbs.compiled.tables import Covariances
from mmanova_ppl.gibbs.engine import run


def no_phantom_levels(covariances: Covariances, n_blocks: int) -> None:
    """Each batch's prior is then flat."""
    wisharts = covariances.wisharts
    for numbers in wisharts.scale_columns, wisharts.n_phantoms, wisharts.remainders:
        numbers[:n_blocks] = 0


def no_determinant(covariances: Covariances, n_blocks: int) -> None:
    """The interweaving step takes its normal proposal for the whole conditional."""
    covariances.determinant_powers[:n_blocks] = 0


def sweep_with(
    mistake: Callable[[Covariances, int], None],
    model: mm.Model,
    rng: np.random.Generator,
    draws: int,
) -> Draws:
    problem = gibbs.Problem(model.design, model.priors)
    mistake(problem.tables.covariances, len(model.design.blocks))
    return run(problem, draws, rng)

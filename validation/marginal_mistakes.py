"""Mistakes to plant in the marginal engine. Each is a likelihood that is wrong in one way."""

import numpy as np

import mmanova_ppl as mm
from mmanova_ppl import marginal
from mmanova_ppl.design.linear.model import linear_model
from mmanova_ppl.draws import Draws
from mmanova_ppl.marginal.likelihood import Likelihood


class OneLevelShort(Likelihood):
    """log |G| counts a batch's contrasts, where Q holds all its levels."""

    def evaluate(self, omegas, noise=None):
        logs, unknowns = super().evaluate(omegas, noise)
        return logs + np.linalg.slogdet(omegas[0]).logabsdet / 2, unknowns


class StaleLevels(Likelihood):
    """The levels are drawn given another draw of the covariances."""

    def evaluate(self, omegas, noise=None):
        logs, unknowns = super().evaluate(omegas, noise)
        return logs, np.roll(unknowns, 1, axis=0)


def marginal_with(
    mistake: type[Likelihood], model: mm.Model, rng: np.random.Generator, draws: int
) -> Draws:
    return marginal.Run(mistake(linear_model(model.design, model.priors)), draws, rng).draws

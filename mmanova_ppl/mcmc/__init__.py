"""Design -> the PyMC twin -> draws. Its log density owes nothing to the closed form.

Building the model needs PyMC, and sampling needs numba and nutpie. Each loads only its own.
"""

import sys
from typing import TYPE_CHECKING

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws
from mmanova_ppl.mcmc.coordinates import choose_coordinates
from mmanova_ppl.priors import Priors
from mmanova_ppl.support.compat import load_arviz

if TYPE_CHECKING:
    import pymc as pm


def build_model(design: Design, priors: Priors) -> "pm.Model":
    """The twin as a PyMC model."""
    load_arviz()
    from mmanova_ppl.mcmc.pymc_model import pymc_model

    return pymc_model(design, priors, choose_coordinates(design, priors))


def sample(
    design: Design,
    priors: Priors,
    *,
    draws: int,
    rng: np.random.Generator,
    levels: bool = True,
    progress: bool = False,
) -> Draws:
    """`draws` NUTS draws in all, from four chains."""
    if progress:
        print("Compiling the model for NUTS...", file=sys.stderr, flush=True)
    load_arviz()
    from mmanova_ppl.mcmc.engine import sample_until_converged

    return sample_until_converged(design, priors, draws, rng, levels, progress)

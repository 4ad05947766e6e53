"""From draws of the twin's variables to the record that every engine returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmanova_ppl.design.design import Design
from mmanova_ppl.draws import Draws, memory
from mmanova_ppl.draws.assemble import superpopulation_from
from mmanova_ppl.draws.realised import finite_covariances
from mmanova_ppl.mcmc.model import Twin
from mmanova_ppl.mcmc.settings import CHAINS
from mmanova_ppl.support import limits
from mmanova_ppl.support.arrays import Floats
from mmanova_ppl.support.errors import MmanovaError

# The sampler's store of the points, and the levels made from them.
LEVEL_COPIES = 2


def longest_chains(design: Design, needed: int, sampler: str) -> int:
    """The most draws that each chain has room for. Raises if that is fewer than `needed`."""
    most = int(limits.memory_limit() / memory.level_bytes(design, CHAINS * LEVEL_COPIES))
    if needed > most:
        raise MmanovaError(
            f"{sampler} holds every level's draws while it runs, which would take over "
            f"{limits.memory_limit() / 1e9:.3g} GB (MMANOVA_MEMORY_GB). "
            f"Use at most {CHAINS * most:,} draws (--draws)."
        )
    return most


def gathered(
    twin: Twin,
    values: Mapping[str, Floats],
    statistics: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> Draws:
    """As NUTS's. `values` has (chain, draw, ...) of each of `Twin.parameters`, by name."""
    design, d = twin.design, len(twin.design.responses)
    # The first is the stack of covariances, if there are any.
    first = values[twin.parameters[0].name]
    leading, levels = first.shape[:2], {}
    covariances = {
        name: first[:, :, place, :size, :size]
        for place, (name, size) in enumerate(design.covariance_sizes.items())
    }
    for term in design.terms:
        shape, variable = (*leading, term.n_levels, d), twin.levels.get(term.name)
        # A flat term that was reduced away has no variable.
        found = np.zeros(shape) if variable is None else values[variable.name]
        levels[term.name] = found.reshape(shape)
    priors: Any = twin.priors
    roots = twin.transform.roots(covariances)
    superpopulation, joint = superpopulation_from(design, priors, roots, leading)
    thetas = {name: values[each.name] for name, each in twin.hyperparameters.items()}
    return Draws(
        "pymc",
        "nuts",
        superpopulation,
        finite_covariances(design, priors, levels, covariances, rng),
        levels,
        statistics,
        joint=joint,
        hyperparameters={name: priors[name].reported(each) for name, each in thetas.items()},
        free_hyperparameters=thetas,
    )

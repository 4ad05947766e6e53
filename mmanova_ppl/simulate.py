"""Simulated tables for the paper's two examples."""

import numpy as np
import pandas as pd

from mmanova_ppl.support.arrays import Floats, Seed
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.seeds import generator_from

CLIMATE_FORMULA = (
    "tas + pr ~ model*scenario + decade + I(decade**2) + model:decade + scenario:decade"
)
# The paper gives case 1. It describes the other two in words, so their values are ours.
CASE_DEVIATIONS = {1: np.sqrt([2.0, 2.0, 3.0]), 2: np.full(3, 0.5), 3: np.ones(3)}


def one_way_covariances(case: int) -> tuple[Floats, Floats]:
    """Σ_α and Σ_ε, where the batch varies more than (1), less than (2) or like (3) the errors."""
    if case not in CASE_DEVIATIONS:
        raise MmanovaError(f"`case` is {case!r}. The paper has cases 1, 2 and 3.")
    correlation = np.array([[1, 0.3, 0.1], [0.3, 1, 0.5], [0.1, 0.5, 1]])
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    return correlation * np.outer(CASE_DEVIATIONS[case], CASE_DEVIATIONS[case]), 0.2**lags


def _normal(rng: np.random.Generator, covariance: Floats, *shape: int) -> Floats:
    return rng.standard_normal((*shape, len(covariance))) @ np.linalg.cholesky(covariance).T


def simulate_one_way(
    case: int = 1, levels: int = 8, replicates: int = 5, *, rng: Seed = None
) -> pd.DataFrame:
    """The paper's simulation, for the formula `y1 + y2 + y3 ~ alpha`.

    `attrs["truth"][population][batch]` holds the true covariances, as nested lists.
    """
    if levels < 2 or replicates < 1:
        raise MmanovaError("Simulate at least 2 levels, with at least 1 replicate.")
    generator = generator_from(rng)
    between, within = one_way_covariances(case)
    effects, errors = (
        _normal(generator, between, levels),
        _normal(generator, within, levels * replicates),
    )
    table = pd.DataFrame(effects.repeat(replicates, axis=0) + errors, columns=["y1", "y2", "y3"])
    table.insert(0, "alpha", np.repeat([f"a{level + 1}" for level in range(levels)], replicates))
    realised = errors.T @ errors / len(errors)
    table.attrs["truth"] = {
        "super": {"alpha": between.tolist(), "residual": within.tolist()},
        "finite": {"alpha": np.cov(effects.T).tolist(), "residual": realised.tolist()},
    }
    return table


def simulate_climate(
    models: int = 13, scenarios: int = 3, decades: int = 9, *, rng: Seed = None
) -> pd.DataFrame:
    """A simulated ensemble from the paper's climate model, with effects of a plausible size.

    `tas` is a temperature in °C and `pr` a precipitation in mm/day. No climate model made them.
    """
    if min(models, scenarios, decades) < 2:
        raise MmanovaError("Simulate at least 2 models, 2 scenarios and 2 decades.")
    generator = generator_from(rng)

    def effects(tas: float, pr: float, correlation: float, *shape: int) -> Floats:
        covariance = np.array([[1, correlation], [correlation, 1]]) * np.outer([tas, pr], [tas, pr])
        return _normal(generator, covariance, *shape)

    time = (np.arange(decades) - (decades - 1) / 2)[:, None]
    interaction = effects(0.06, 0.01, 0.5, models, scenarios, 1)
    for axis in (0, 1):
        interaction -= interaction.mean(axis=axis, keepdims=True)
    values = (
        np.array([15.0, 2.9]) + time * [0.26, 0.012] + time**2 * [0.003, 0.0002]
        + effects(0.65, 0.2, 0.2, models, 1, 1)
        + effects(0.3, 0.008, 0.9, 1, scenarios, 1)
        + interaction
        + time * effects(0.045, 0.004, 0.4, models, 1, 1)
        + time * effects(0.09, 0.003, 0.9, 1, scenarios, 1)
        + effects(0.1, 0.008, 0.7, models, scenarios, decades)
    )  # fmt: skip
    labels = {
        "model": [f"model{number + 1:02}" for number in range(models)],
        "scenario": [f"scenario{number + 1}" for number in range(scenarios)],
        "decade": 2010 + 10 * np.arange(decades),
    }
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return pd.DataFrame(values.reshape(-1, 2), index, ["tas", "pr"]).reset_index()

"""The paper's climate model, on a simulated ensemble: 13 models, 3 scenarios, 9 decades.

    Y_ijt = μ_0 + α_0i + β_0j + γ_ij + x_t (μ_1 + α_1i + β_1j) + q_t μ_2 + ε_ijt        d = 2

x is the centred decade and q its centred square. The μ are flat. Each other batch b has levels
from N(0, Σ_b) that sum to zero over each index, which leaves ν_b free contrasts.

    p(Σ) ∝ |Σ_ε|^(-(d + 1)/2) Π_b |Σ_b + Σ_ε / r_b|^(-(d + 1)/2)
    r_b = n / n_b for α_0, β_0 and γ, and Σ x² / n_b for α_1 and β_1
    S_b = Σ (level)(level)ᵀ / ν_b
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, centring, effects, mixed
from models._priors import (
    paper_prior,
)


def by_hand(table: pd.DataFrame) -> Any:
    import pymc as pm

    from models import _pymc as tools

    y = table[["tas", "pr"]].to_numpy()
    (i, models), (j, scenarios) = table["model"].factorize(), table["scenario"].factorize()
    x = (table["decade"] - table["decade"].mean()).to_numpy()
    one, by_model, by_scenario = np.ones(len(y)), helmert(len(models)), helmert(len(scenarios))
    batches = {  # Orthonormal contrasts, each row's level, and each row's covariate.
        "model": (by_model, i, one),
        "scenario": (by_scenario, j, one),
        "model:scenario": (np.kron(by_model, by_scenario), i * len(scenarios) + j, one),
        "model:decade": (by_model, i, x),
        "scenario:decade": (by_scenario, j, x),
    }
    flat = np.column_stack([one, x, x**2 - np.mean(x**2)])
    # From zero, a chain can stick where a huge Σ_ε absorbs the misfit. So start at least squares.
    every = np.column_stack([flat, *(c[:, at].T * z[:, None] for c, at, z in batches.values())])
    fitted = np.linalg.lstsq(every, y)[0]
    errors = y - every @ fitted
    spreads = errors.std(axis=0) / np.linalg.norm(flat, axis=0)[:, None]
    with pm.Model() as model:
        noise = tools.flat_covariance("residual", 2, errors)
        roots, finite = {"residual": noise}, {}
        tools.paper_prior("residual", noise)
        mean = flat @ (fitted[:3] + spreads * pm.Flat("z mu", shape=(3, 2)))
        for name, (contrasts, level, covariate) in batches.items():
            df, count = contrasts.shape
            replication = covariate @ covariate / count
            estimates = contrasts[:, level] @ (covariate[:, None] * y) / replication
            root = roots[name] = tools.flat_covariance(name, 2, estimates)
            tools.paper_prior(name, root, noise, replication)
            levels = contrasts.T @ tools.normal_levels(
                name, root, noise / replication**0.5, estimates
            )
            mean += covariate[:, None] * levels[level]
            finite[name] = levels.T @ levels / df
        pm.MvNormal("y", mean, chol=noise, observed=y)
        finite["residual"] = (y - mean).T @ (y - mean) / len(y)
        tools.report(["tas", "pr"], roots, finite)
    return model


def reference(table: pd.DataFrame) -> Posterior:
    x = table["decade"] - table["decade"].mean()
    n_models, n_scenarios = table[["model", "scenario"]].nunique()
    centred = np.kron(centring(n_models), centring(n_scenarios))
    batches = {
        "model": effects(table, "model"),
        "scenario": effects(table, "scenario"),
        "model:scenario": mixed(effects(table, "model", "scenario"), centred),
        "model:decade": effects(table, "model", times=x),
        "scenario:decade": effects(table, "scenario", times=x),
    }
    replications = [len(x) / n for n in (n_models, n_scenarios, n_models * n_scenarios)]
    replications += [x @ x / n for n in (n_models, n_scenarios)]
    return Posterior(
        table[["tas", "pr"]],
        flat=[effects(table, times=x**power) for power in range(3)],
        batches=batches,
        log_prior=lambda *each: paper_prior(
            each[-1], *(b + each[-1] / r for b, r in zip(each, replications, strict=False))
        ),
    )


MODEL = Entry(
    "tas + pr ~ model*scenario + decade + I(decade**2) + model:decade + scenario:decade",
    mm.simulate_climate,
    by_hand=by_hand,
    without_tape=True,
    reference=reference,
)

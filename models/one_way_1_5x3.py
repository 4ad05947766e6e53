"""The paper's simulation, case 1: five levels of three rows, varying more than the errors.

Y_ij = μ + α_i + ε_ij        i = 1..n_α,  j = 1..n_ε,  d = 3
α_i ~ N(0, Σ_α)              ε_ij ~ N(0, Σ_ε)              μ flat
p(Σ_α, Σ_ε) ∝ |Σ_α + Σ_ε / n_ε|^(-(d + 1)/2) |Σ_ε|^(-(d + 1)/2)
S_α = Σ_i (α_i - ᾱ)(α_i - ᾱ)ᵀ / (n_α - 1)                  S_ε = Σ_ij ε_ij ε_ijᵀ / n
"""

from functools import partial
from typing import Any

import pandas as pd
from scipy.linalg import helmert

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)


def by_hand(table: pd.DataFrame) -> Any:
    import pymc as pm

    from models import _pymc as tools

    y = table[["y1", "y2", "y3"]].to_numpy()
    i, labels = pd.factorize(table["alpha"])
    n, n_alpha = len(y), len(labels)
    # The flat μ takes up the levels' mean, which leaves their orthonormal contrasts.
    contrasts, means = helmert(n_alpha), pd.DataFrame(y).groupby(i).mean().to_numpy()
    with pm.Model() as model:
        between, within = tools.flat_covariance("alpha", 3), tools.flat_covariance("residual", 3)
        tools.paper_prior("alpha", between, within, n / n_alpha)
        tools.paper_prior("residual", within)
        free = tools.normal_levels(
            "alpha", between, within * (n_alpha / n) ** 0.5, contrasts @ means
        )
        alpha = pm.Deterministic("alpha", contrasts.T @ free)
        mean = pm.Flat("mu", shape=3) + alpha[i]
        pm.MvNormal("y", mean, chol=within, observed=y)
        errors = y - mean
        finite = {"alpha": alpha.T @ alpha / (n_alpha - 1), "residual": errors.T @ errors / n}
        tools.report(["y1", "y2", "y3"], {"alpha": between, "residual": within}, finite)
    return model


def reference(table: pd.DataFrame) -> Posterior:
    replicates = len(table) / table["alpha"].nunique()
    return Posterior(
        table[["y1", "y2", "y3"]],
        flat=[effects(table)],
        batches={"alpha": effects(table, "alpha")},
        log_prior=lambda alpha, noise: paper_prior(alpha + noise / replicates, noise),
    )


MODEL = Entry(
    "y1 + y2 + y3 ~ alpha",
    partial(mm.simulate_one_way, 1, 5, 3),
    by_hand=by_hand,
    without_tape=True,
    reference=reference,
)

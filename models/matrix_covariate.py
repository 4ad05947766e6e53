"""Slopes by level on a 2 × 2 matrix for each row."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses

MATRICES = np.random.default_rng(0).normal(size=(28, 2, 2))


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=7, row=4), rng, 2, {"a": 1.0})
    table[["y1", "y2"]] += np.einsum(
        "nij,nj->ni", MATRICES, rng.normal(size=(7, 2)).repeat(4, axis=0)
    )
    return table


def reference(table: pd.DataFrame) -> Posterior:
    m = MATRICES - MATRICES.mean(axis=0)
    r_slope = (m**2).sum() / 2 / 7
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table), effects(table, times=m)],
        batches={"a": effects(table, "a"), "a:m": effects(table, "a", times=m)},
        log_prior=lambda a, slope, noise: paper_prior(
            a + noise / 4, slope + noise / r_slope, noise
        ),
    )


MODEL = Entry(
    "y1 + y2 ~ a*m",
    data,
    {"matrix_covariates": {"m": MATRICES}},
    reference=reference,
    metropolis=True,
)

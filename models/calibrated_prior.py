"""The prior named "calibrated", on five levels of three responses."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from models import Entry
from models._marginal import Posterior, effects, residual_estimate
from models._priors import (
    inverse_wishart,
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=5, row=6), rng, 3, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    """With d = 3 and four contrasts, the floor is one and a half typical levels."""
    y = table.filter(regex="^y")
    noise = residual_estimate(y, effects(table, "a")) / 6
    padded = 4 * y.groupby(table["a"]).mean().cov().to_numpy() + noise
    units = np.diag(padded.diagonal() ** (1 / 6) * noise.diagonal() ** (1 / 3))
    values, vectors = linalg.eigh(padded, units**2)
    typical = stats.gmean(values) / (2 * np.exp(special.digamma([2, 1.5, 1]).mean()))
    directions = units**2 @ vectors
    scale = noise + directions * np.maximum(1.5 * typical - values, 0) @ directions.T
    return Posterior(
        y,
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, error: (
            inverse_wishart(a + error / 6, scale, 3 - 1.25) + paper_prior(error)
        ),
    )


MODEL = Entry("y1 + y2 + y3 ~ a", data, {"priors": "calibrated"}, reference=reference)

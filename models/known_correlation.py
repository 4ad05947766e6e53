"""Twelve responses on twelve rows, with one known correlation for all batches."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    one_variance,
)
from models._tables import layout, responses, with_responses

LAGS = np.abs(np.subtract.outer(range(12), range(12)))


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=4, b=3), rng, 12, {"a": 0.5, "b": 0.2})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table.filter(regex="^y"),
        flat=[effects(table)],
        batches={"a": effects(table, "a"), "b": effects(table, "b")},
        log_prior=lambda a, b, noise: one_variance(a + noise / 3, b + noise / 4, noise),
    )


MODEL = Entry(f"{responses(12)} ~ a + b", data, {"correlation": 0.4**LAGS}, reference=reference)

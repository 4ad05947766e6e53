"""Twelve responses on twelve rows, with a known correlation for each batch."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, responses, with_responses
from models.known_correlation import reference

LAGS = np.abs(np.subtract.outer(range(12), range(12)))
CORRELATIONS = {"a": 0.8**LAGS, "b": 0.1**LAGS, "residual": 0.4**LAGS}


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=4, b=3), rng, 12, {"a": 0.5, "b": 0.2})


MODEL = Entry(f"{responses(12)} ~ a + b", data, {"correlation": CORRELATIONS}, reference=reference)

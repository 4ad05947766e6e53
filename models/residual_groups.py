"""A residual covariance for each of two instruments, one of them twice as noisy."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=8, instrument=2, row=3), rng, 2, {"a": 1.5})
    noisy = table["instrument"] == "instrument2"
    table.loc[noisy, ["y1", "y2"]] += 3**0.5 * rng.standard_normal((noisy.sum(), 2))
    return table


MODEL = Entry("y1 + y2 ~ a", data, {"residual_by": "instrument"})

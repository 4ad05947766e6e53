"""The hierarchical prior, on two partly crossed factors."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses, without_rows


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=6, b=4, row=2), rng, 2, {"a": 1.5, "b": 0.7})
    return without_rows(table, rng, 12)


MODEL = Entry("y1 + y2 ~ a + b", data, {"priors": "hierarchical"})

"""The hierarchical prior, on five levels of three responses."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=5, row=6), rng, 3, {"a": 1.5})


MODEL = Entry("y1 + y2 + y3 ~ a", data, {"priors": "hierarchical"})

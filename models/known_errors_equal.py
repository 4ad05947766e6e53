"""The same known error in every row, which keeps the closed form."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=7, row=3), rng, 2, {"a": 1.0}).assign(se=0.7)


MODEL = Entry("y1 + y2 ~ a", data, {"known_error": {"y1": "se", "y2": "se"}})

"""A quadratic trend for each of eight levels."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=8, row=6).assign(x=np.tile(np.linspace(-1, 1, 6), 8))
    return with_responses(table.assign(q=table["x"] ** 2), rng, 2, {"a": 1, "a:x": 1.5, "a:q": 2})


MODEL = Entry("y1 + y2 ~ a*poly(x, 2)", data)

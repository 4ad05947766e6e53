"""A natural spline for each of eight levels, with some rows lost."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses, without_rows


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=8, row=7).assign(x=np.tile(np.linspace(-1, 1, 7), 8))
    table = with_responses(table.assign(q=table["x"] ** 2), rng, 2, {"a": 1, "a:x": 1.5, "a:q": 2})
    return without_rows(table, rng, 6)


MODEL = Entry("y1 + y2 ~ a*ns(x, 2)", data)

"""Intercepts correlated with slopes, for twelve subjects at the same five times."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(subject=12, row=5).assign(x=np.tile(np.arange(5.0), 12))
    return with_responses(table, rng, 2, {"subject": 1.5, "subject:x": 0.8})


MODEL = Entry("y1 + y2 ~ x + (1 + x|subject)", data)

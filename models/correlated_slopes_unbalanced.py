"""Intercepts correlated with slopes, for subjects who miss some of their times."""

import numpy as np
import pandas as pd

from models import Entry, correlated_slopes
from models._tables import without_rows
from models.correlated_slopes import reference


def data(rng: np.random.Generator) -> pd.DataFrame:
    return without_rows(correlated_slopes.data(rng), rng, 8)


MODEL = Entry(correlated_slopes.MODEL.formula, data, reference=reference)

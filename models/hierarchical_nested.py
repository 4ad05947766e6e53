"""The hierarchical prior, on casks within lots."""

import numpy as np
import pandas as pd

from models import Entry
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(lot=6, cask=3, row=3), rng, 2, {"lot": 1.5, "lot:cask": 0.7})


MODEL = Entry("y1 + y2 ~ lot/cask", data, {"priors": "hierarchical"})

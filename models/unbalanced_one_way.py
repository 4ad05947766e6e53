"""Eight levels of one to six rows."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=8).iloc[np.repeat(range(8), [1, 2, 2, 3, 3, 4, 5, 6])].reset_index(drop=True)
    return with_responses(table, rng, 2, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: paper_prior(a + noise * 8 / len(table), noise),
    )


MODEL = Entry("y1 + y2 ~ a", data, reference=reference, metropolis=True)

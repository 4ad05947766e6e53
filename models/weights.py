"""A table of means, each of its own number of rows."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=7, row=4), rng, 2, {"a": 1.0})
    return table.assign(n=rng.integers(1, 9, len(table)))


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: paper_prior(a + noise * 7 / table["n"].sum(), noise),
        weights=table["n"].to_numpy(),
    )


MODEL = Entry("y1 + y2 ~ a", data, {"weights": "n"}, reference=reference, metropolis=True)

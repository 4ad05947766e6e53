"""The same known error in every row, which keeps the closed form."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=7, row=3), rng, 2, {"a": 1.0}).assign(se=0.7)


def reference(table: pd.DataFrame) -> Posterior:
    known = 0.7**2 * np.eye(2)
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: paper_prior(a + (noise + known) / 3, noise + known),
        known=np.tile(known, (len(table), 1, 1)),
    )


MODEL = Entry("y1 + y2 ~ a", data, {"known_error": {"y1": "se", "y2": "se"}}, reference=reference)

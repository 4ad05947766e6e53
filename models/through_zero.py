"""No intercept: the common line goes through zero, and the levels are a sample around it."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=8, row=4).assign(x=rng.uniform(1, 3, 32))
    table = with_responses(table, rng, 2, {"a": 1.5})
    return table.assign(y1=table["y1"] + 4 * table["x"])


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table, times=table["x"])],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: paper_prior(a + noise / 4, noise),
    )


MODEL = Entry("y1 + y2 ~ 0 + x + (1|a)", data, reference=reference)

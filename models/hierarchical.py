"""The hierarchical prior, on five levels of three responses."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, residual_estimate
from models._priors import (
    hierarchical,
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=5, row=6), rng, 3, {"a": 1.5})


def reference(table: pd.DataFrame) -> Posterior:
    y = table.filter(regex="^y")
    estimate = residual_estimate(y, effects(table, "a"))
    return Posterior(
        y,
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise, theta: (
            hierarchical(a + noise / 6, estimate / 6, 4, theta) + paper_prior(noise)
        ),
    )


MODEL = Entry("y1 + y2 + y3 ~ a", data, {"priors": "hierarchical"}, reference=reference)

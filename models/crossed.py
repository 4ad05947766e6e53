"""Two crossed factors, 4 × 3 × 3, with an interaction that sums to zero."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, centring, effects, mixed
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=4, b=3, row=3), rng, 2, {"a": 1.5, "b": 1.0, "a:b": 0.7})


def reference(table: pd.DataFrame) -> Posterior:
    interaction = mixed(effects(table, "a", "b"), np.kron(centring(4), centring(3)))
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a"), "b": effects(table, "b"), "a:b": interaction},
        log_prior=lambda a, b, ab, noise: paper_prior(
            a + noise / 9, b + noise / 12, ab + noise / 3, noise
        ),
    )


MODEL = Entry("y1 + y2 ~ a*b", data, reference=reference)

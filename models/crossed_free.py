"""Two crossed factors, 5 × 4 × 2, with a free interaction as in lme4."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=5, b=4, row=2), rng, 2, {"a": 1.5, "b": 1.0, "a:b": 0.7})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={name: effects(table, *name.split(":")) for name in ("a", "b", "a:b")},
        log_prior=lambda a, b, ab, noise: paper_prior(
            a + ab / 4 + noise / 8, b + ab / 5 + noise / 10, ab + noise / 2, noise
        ),
    )


MODEL = Entry("y1 + y2 ~ a*b", data, {"interactions": "free"}, reference=reference)

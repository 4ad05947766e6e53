"""Ten responses and a batch of 16 levels that does not vary at all."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, responses, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=16, row=4), rng, 10, {})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table.filter(regex="^y"),
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: paper_prior(a + noise / 4, noise),
    )


MODEL = Entry(f"{responses(10)} ~ a", data, reference=reference)

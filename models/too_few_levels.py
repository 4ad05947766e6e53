"""Three levels for four responses, so that the default prior adds pseudo-levels."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, residual_estimate
from models._priors import (
    inverse_wishart,
    paper_prior,
)
from models._tables import layout, responses, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=3, row=8), rng, 4, {"a": 1.5})


def reference(table: pd.DataFrame) -> Posterior:
    y = table.filter(regex="^y")
    estimate = residual_estimate(y, effects(table, "a"))
    return Posterior(
        y,
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: (
            inverse_wishart(a + noise / 8, 2 * estimate / 8, 2) + paper_prior(noise)
        ),
    )


MODEL = Entry(f"{responses(4)} ~ a", data, reference=reference)

"""The hierarchical prior, on two partly crossed factors."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, residual_estimate
from models._priors import (
    hierarchical,
    paper_prior,
)
from models._tables import layout, with_responses, without_rows


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=6, b=4, row=2), rng, 2, {"a": 1.5, "b": 0.7})
    return without_rows(table, rng, 12)


def reference(table: pd.DataFrame) -> Posterior:
    y, batches = table[["y1", "y2"]], {name: effects(table, name) for name in "ab"}
    estimate = residual_estimate(y, *batches.values())
    return Posterior(
        y,
        flat=[effects(table)],
        batches=batches,
        log_prior=lambda a, b, noise, first, second: (
            hierarchical(a + noise / 6, estimate / 6, 5, first)
            + hierarchical(b + noise / 9, estimate / 9, 3, second)
            + paper_prior(noise)
        ),
    )


MODEL = Entry("y1 + y2 ~ a + b", data, {"priors": "hierarchical"}, reference=reference)

"""A residual covariance for each of two instruments, one of them twice as noisy."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=8, instrument=2, row=3), rng, 2, {"a": 1.5})
    noisy = table["instrument"] == "instrument2"
    table.loc[noisy, ["y1", "y2"]] += 3**0.5 * rng.standard_normal((noisy.sum(), 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, first, second: paper_prior(a + (first + second) / 12, first, second),
        groups={f"residual[{name}]": table["instrument"] == name for name in table["instrument"]},
    )


MODEL = Entry("y1 + y2 ~ a", data, {"residual_by": "instrument"}, reference=reference)

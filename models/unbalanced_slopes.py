"""An intercept and a slope for each of seven subjects, measured at times of their own."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses, without_rows


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(subject=7, row=5).assign(x=rng.uniform(0, 10, 35))
    return without_rows(with_responses(table, rng, 2, {"subject": 1.5, "subject:x": 0.3}), rng, 4)


def reference(table: pd.DataFrame) -> Posterior:
    x = table["x"] - table["x"].mean()
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table), effects(table, times=x)],
        batches={
            "subject": effects(table, "subject"),
            "subject:x": effects(table, "subject", times=x),
        },
        log_prior=lambda level, slope, noise: paper_prior(
            level + noise * 7 / len(x), slope + noise * 7 / (x @ x), noise
        ),
    )


MODEL = Entry("y1 + y2 ~ subject*x", data, reference=reference, metropolis=True)

"""An intercept and a slope for each of eight subjects, measured at five times."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(subject=8, row=5).assign(x=np.tile([-6.0, -3.0, 0.0, 3.0, 6.0], 8))
    return with_responses(table, rng, 2, {"subject": 1.0, "subject:x": 0.2})


def reference(table: pd.DataFrame) -> Posterior:
    x = table["x"]
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table), effects(table, times=x)],
        batches={
            "subject": effects(table, "subject"),
            "subject:x": effects(table, "subject", times=x),
        },
        log_prior=lambda level, slope, noise: paper_prior(
            level + noise / 5, slope + noise / 90, noise
        ),
    )


MODEL = Entry("y1 + y2 ~ subject*x", data, reference=reference)

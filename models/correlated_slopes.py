"""Intercepts correlated with slopes, for twelve subjects at the same five times."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(subject=12, row=5).assign(x=np.tile(np.arange(5.0), 12))
    return with_responses(table, rng, 2, {"subject": 1.5, "subject:x": 0.8})


def reference(table: pd.DataFrame) -> Posterior:
    x = table["x"] - table["x"].mean()
    inverse = np.diag([12 / len(x), 12 / (x @ x)])
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table), effects(table, times=x)],
        batches={"subject + subject:x": [effects(table, "subject", times=z) for z in (1, x)]},
        log_prior=lambda joint, noise: paper_prior(joint + np.kron(inverse, noise), noise),
    )


MODEL = Entry("y1 + y2 ~ x + (1 + x|subject)", data, reference=reference)

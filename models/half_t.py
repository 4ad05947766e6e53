"""Half-t standard deviations with an LKJ correlation, on the batch and on the residual."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    half_t_lkj,
)
from models._tables import layout, with_responses

PRIORS = {"a": mm.HalfT(scale=0.7, df=3, eta=2), "residual": mm.HalfT(scale=2.0, df=5)}


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=5, row=3), rng, 2, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: half_t_lkj(a, 0.7, 3, 2) + half_t_lkj(noise, 2, 5),
    )


MODEL = Entry("y1 + y2 ~ a", data, {"priors": PRIORS}, reference=reference, metropolis=True)

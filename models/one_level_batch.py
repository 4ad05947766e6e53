"""The intercept as a batch of one level, with a prior mean and an inverse-Wishart covariance."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, centring, effects, mixed
from models._priors import (
    inverse_wishart,
    paper_prior,
)
from models._tables import layout, with_responses

PRIORS = {"Intercept": mm.InverseWishart(scale=2.0, df=3, mean=[1.0, -0.5])}


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=6, row=3), rng, 2, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]] - [1.0, -0.5],
        flat=[],
        batches={"Intercept": effects(table), "a": mixed(effects(table, "a"), centring(6))},
        log_prior=lambda mean, a, noise: (
            inverse_wishart(mean + noise / 18, 2, 3) + paper_prior(a + noise / 3, noise)
        ),
    )


MODEL = Entry("y1 + y2 ~ a", data, {"priors": PRIORS}, reference=reference)

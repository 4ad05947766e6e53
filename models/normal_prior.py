"""Normal priors on the intercept and on a common slope, at odds with the data."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, centring, effects, mixed
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses

MEAN, COVARIANCE = np.array([1.0, -0.5]), np.array([[0.05, 0.02], [0.02, 0.1]])
PRIORS = {"Intercept": mm.Normal(MEAN, COVARIANCE), "x": mm.Normal(-MEAN, COVARIANCE)}


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=6, row=3).assign(x=np.tile([-1.0, 0.0, 1.0], 6))
    return with_responses(table, rng, 2, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[],
        batches={"a": mixed(effects(table, "a"), centring(6))},
        log_prior=lambda a, noise: paper_prior(a + noise / 3, noise),
        normal=(
            (effects(table), MEAN, COVARIANCE),
            (effects(table, times=table["x"]), -MEAN, COVARIANCE),
        ),
    )


MODEL = Entry("y1 + y2 ~ a + x", data, {"priors": PRIORS}, reference=reference, metropolis=True)

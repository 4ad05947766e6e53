"""A batch whose responses are uncorrelated, with half-t standard deviations."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    half_t,
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=6, row=3), rng, 2, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=lambda a, noise: half_t(a, 1.5, 4) + paper_prior(noise),
        diagonal=("a",),
    )


MODEL = Entry(
    "y1 + y2 ~ a",
    data,
    {"priors": mm.Diagonal(scale=1.5, df=4)},
    reference=reference,
    metropolis=True,
)

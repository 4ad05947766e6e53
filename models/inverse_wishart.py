"""Proper inverse-Wishart priors on a nested design, which calibration can draw from."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    inverse_wishart,
)
from models._tables import layout, with_responses

PRIORS = {
    "a": mm.InverseWishart(scale=[[8.0, 2.0], [2.0, 6.0]], df=5),
    "a:b": mm.InverseWishart(scale=4.0, df=5),
    "residual": mm.InverseWishart(scale=4.0, df=6),
}


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=4, b=2, row=2), rng, 2, {"a": 1.0, "a:b": 0.8})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a"), "a:b": effects(table, "a", "b")},
        log_prior=lambda a, ab, noise: (
            inverse_wishart(a + ab / 2 + noise / 4, [[8, 2], [2, 6]], 5)
            + inverse_wishart(ab + noise / 2, 4, 5)
            + inverse_wishart(noise, 4, 6)
        ),
    )


MODEL = Entry("y1 + y2 ~ a/b", data, {"priors": PRIORS}, reference=reference)

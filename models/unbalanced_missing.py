"""Two partly crossed factors with missing responses, under proper priors for calibration."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    half_t_lkj,
    inverse_wishart,
)
from models._tables import layout, with_responses, without_rows

PRIORS = {
    "a": mm.InverseWishart(scale=5.0, df=5),
    "b": mm.HalfT(scale=1.0, df=4, eta=2),
    "residual": mm.InverseWishart(scale=5.0, df=6),
}


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = without_rows(with_responses(layout(a=6, b=4, row=2), rng, 2, {"a": 1, "b": 1}), rng, 20)
    table.loc[[1, 8, 15, 22], "y1"] = np.nan
    table.loc[[3, 10, 17], "y2"] = np.nan
    return table


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a"), "b": effects(table, "b")},
        log_prior=lambda a, b, noise: (
            inverse_wishart(a + noise * 6 / len(table), 5, 5)
            + half_t_lkj(b, 1, 4, 2)
            + inverse_wishart(noise, 5, 6)
        ),
    )


MODEL = Entry("y1 + y2 ~ a + b", data, {"priors": PRIORS}, reference=reference, metropolis=True)

"""The hierarchical prior, on casks within lots."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, residual_estimate
from models._priors import (
    hierarchical,
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(lot=6, cask=3, row=3), rng, 2, {"lot": 1.5, "lot:cask": 0.7})


def reference(table: pd.DataFrame) -> Posterior:
    y, casks = table[["y1", "y2"]], effects(table, "lot", "cask")
    estimate = residual_estimate(y, casks)
    return Posterior(
        y,
        flat=[effects(table)],
        batches={"lot": effects(table, "lot"), "lot:cask": casks},
        log_prior=lambda lot, cask, noise, first, second: (
            hierarchical(lot + cask / 3 + noise / 9, estimate / 9, 5, first)
            + hierarchical(cask + noise / 3, estimate / 3, 12, second)
            + paper_prior(noise)
        ),
    )


MODEL = Entry("y1 + y2 ~ lot/cask", data, {"priors": "hierarchical"}, reference=reference)

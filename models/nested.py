"""Three casks within each of six lots, with two rows a cask."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(lot=6, cask=3, row=2), rng, 2, {"lot": 1.0, "lot:cask": 0.8})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"lot": effects(table, "lot"), "lot:cask": effects(table, "lot", "cask")},
        log_prior=lambda lot, cask, noise: paper_prior(
            lot + cask / 3 + noise / 6, cask + noise / 2, noise
        ),
    )


MODEL = Entry("y1 + y2 ~ lot/cask", data, reference=reference)

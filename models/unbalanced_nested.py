"""Up to three casks within each of seven lots, with one or two rows a cask."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses, without_rows


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(lot=7, cask=3, row=2), rng, 2, {"lot": 1.5, "lot:cask": 1.0})
    return without_rows(table, rng, 10)


def reference(table: pd.DataFrame) -> Posterior:
    lots, casks = effects(table, "lot"), effects(table, "lot", "cask")
    r_lot, r_cask = len(table) / lots.shape[2], len(table) / casks.shape[2]
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"lot": lots, "lot:cask": casks},
        log_prior=lambda lot, cask, noise: paper_prior(
            lot + (r_cask * cask + noise) / r_lot, cask + noise / r_cask, noise
        ),
    )


MODEL = Entry("y1 + y2 ~ lot/cask", data, reference=reference, metropolis=True)

"""A split plot: 5 blocks, 3 fixed varieties on whole plots, 4 doses within them."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, centring, effects, mixed
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    deviations = {"block": 1.0, "variety": 1.0, "block:variety": 0.7, "dose": 1.0}
    table = with_responses(layout(block=5, variety=3, dose=4), rng, 2, deviations)
    return table.assign(plot=table["block"] + table["variety"])


def reference(table: pd.DataFrame) -> Posterior:
    interaction = mixed(effects(table, "variety", "dose"), np.kron(centring(3), np.eye(4)))
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table, "variety")],
        batches={name: effects(table, name) for name in ("block", "plot", "dose")}
        | {"variety:dose": interaction},
        log_prior=lambda block, plot, dose, both, noise: paper_prior(
            block + plot / 3 + noise / 12,
            plot + noise / 4,
            dose + noise / 15,
            both + noise / 5,
            noise,
        ),
    )


MODEL = Entry(
    "y1 + y2 ~ block + variety + plot + variety*dose",
    data,
    {"fixed": ["variety"]},
    reference=reference,
)

"""A list of formulas: each response has its own fixed term, and only one has the nested batch."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(g=8, h=3, a=2).assign(x=rng.standard_normal(48))
    return with_responses(table, rng, 2, {"g": 1.0, "g:h": 0.7, "a": 0.5})


def only(response: int) -> np.ndarray:
    """As a covariate, the matrix that keeps a term from the other response."""
    return np.diag(np.eye(2)[response])[None]


def reference(table: pd.DataFrame) -> Posterior:
    x = table["x"].to_numpy()[:, None, None]
    return Posterior(
        table[["y1", "y2"]],
        flat=[
            effects(table),
            effects(table, "a", times=only(0)),
            effects(table, times=x * only(1)),
        ],
        batches={"g": effects(table, "g"), "g:h": effects(table, "g", "h", times=only(1))},
        log_prior=lambda g, h, noise: paper_prior(
            g + only(1)[0] * h / 3 + noise / 6, (h + noise / 2)[1:, 1:], noise
        ),
    )


MODEL = Entry(["y1 ~ a + (1|g)", "y2 ~ x + (1|g/h)"], data, {"fixed": "a"}, reference=reference)

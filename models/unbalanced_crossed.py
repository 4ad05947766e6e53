"""Two crossed factors, 6 × 5, with unequal cells and two empty ones."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, centring, effects, mixed
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(a=6, b=5, row=2), rng, 2, {"a": 1.5, "b": 1.5, "a:b": 1.0})
    return table.drop([0, 1, 5, 12, 13, 18, 27, 31, 36, 44, 49, 52]).reset_index(drop=True)


def reference(table: pd.DataFrame) -> Posterior:
    n, cells = len(table), effects(layout(a=6, b=5), "a", "b")
    cell = table["a"].factorize(sort=True)[0] * 5 + table["b"].factorize(sort=True)[0]
    interaction = mixed(cells[cell], np.kron(centring(6), centring(5)))
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": effects(table, "a"), "b": effects(table, "b"), "a:b": interaction},
        log_prior=lambda a, b, ab, noise: paper_prior(
            a + noise * 6 / n, b + noise * 5 / n, ab + noise * 28 / n, noise
        ),
    )


MODEL = Entry("y1 + y2 ~ a*b", data, reference=reference, metropolis=True)

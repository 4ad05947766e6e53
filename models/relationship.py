"""Nine levels in three families, with a known relationship among them."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, mixed
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses

LABELS = layout(a=9)["a"]
KINSHIP = pd.DataFrame(np.kron(np.eye(3), 0.7 + 0.3 * np.eye(3)), LABELS, LABELS)


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=9, row=3).assign(family=np.repeat(list("pqr"), 9))
    return with_responses(table, rng, 2, {"family": 1.0, "a": 0.7})


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"a": mixed(effects(table, "a"), np.linalg.cholesky(KINSHIP))},
        log_prior=lambda a, noise: paper_prior(a + noise / 3, noise),
    )


MODEL = Entry(
    "y1 + y2 ~ a", data, {"relationship": {"a": KINSHIP}}, reference=reference, metropolis=True
)

"""A half diallel: each pair of seven parents is crossed, and grown twice. It has a closed form."""

from itertools import combinations

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import with_responses

PARENTS = np.array([f"parent{i + 1}" for i in range(7)], dtype=object)
CROSSES = pd.DataFrame([*combinations(PARENTS, 2)] * 2, columns=["dam", "sire"])
SHARES = (CROSSES.to_numpy()[..., None] == PARENTS).mean(axis=1)
# A parent is half of 12 rows and shares 2 with each other one, so Zᵀ Z = (12 - 2) / 4 I + J / 2.
REPLICATION = 2.5


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(CROSSES, rng, 2, {})
    table[["y1", "y2"]] += SHARES @ rng.normal(scale=1.5, size=(len(PARENTS), 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"mm(dam, sire)": SHARES[:, None, :, None]},
        log_prior=lambda parent, noise: paper_prior(parent + noise / REPLICATION, noise),
    )


MODEL = Entry("y1 + y2 ~ (1|mm(dam, sire))", data, reference=reference, metropolis=True)

"""Nine related lines in three fixed environments. Three of the pairs were never grown."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, mixed
from models._priors import paper_prior
from models._tables import layout, with_responses

LINES = layout(line=9)["line"]
KINSHIP = pd.DataFrame(np.kron(np.eye(3), 0.6 + 0.4 * np.eye(3)), LINES, LINES)
ROOT = np.linalg.cholesky(KINSHIP)
PLOTS = layout(line=9, env=3, plot=2)
GROWN = ~np.isin(np.arange(len(PLOTS)) // 2, [1, 12, 26])
# The levels of `line:env` have the covariance K ⊗ I.
MAIN = mixed(effects(PLOTS, "line"), ROOT)[GROWN]
INTERACTION = mixed(effects(PLOTS, "line", "env"), np.kron(ROOT, np.eye(3)))[GROWN]


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(PLOTS[GROWN].reset_index(drop=True), rng, 2, {"env": 1.0})
    for design in (MAIN[:, 0, :, 0], INTERACTION[:, 0, :, 0]):
        table[["y1", "y2"]] += design @ rng.normal(scale=1.5, size=(design.shape[1], 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table, "env")],
        batches={"line": MAIN, "line:env": INTERACTION},
        log_prior=lambda line, cell, noise: paper_prior(
            line + (2 * cell + noise) * 9 / len(table), cell + noise / 2, noise
        ),
    )


MODEL = Entry(
    "y1 + y2 ~ env + (1|line) + (1|line:env)",
    data,
    {"fixed": True, "relationship": {"line": KINSHIP, "line:env": KINSHIP}},
    reference=reference,
    metropolis=True,
)

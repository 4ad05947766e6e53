"""A meta-analysis with no residual: ten studies with two estimates each, of known error."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import layout
from models.known_errors import OPTIONS, typical_variance


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(study=10, estimate=2)
    table[["se1", "se2"]] = errors = rng.uniform(0.3, 1.2, (20, 2))
    studies = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 10).repeat(2, axis=0)
    table[["y1", "y2"]] = studies + errors * rng.standard_normal((20, 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    variances = table[["se1", "se2"]].to_numpy() ** 2
    typical = np.diag([typical_variance(each) for each in variances.T])
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"study": effects(table, "study")},
        log_prior=lambda study: paper_prior(study + typical / 2),
        known=variances[:, :, None] * np.eye(2),
        groups={},
    )


MODEL = Entry(
    "y1 + y2 ~ (1|study)", data, OPTIONS | {"residual": False}, reference=reference, metropolis=True
)

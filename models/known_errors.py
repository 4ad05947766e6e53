"""A meta-analysis: twelve studies of two outcomes, each with its own standard errors."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects, paper_prior
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(study=12), rng, 2, {})
    table[["se1", "se2"]] = errors = rng.uniform(0.3, 1.2, (12, 2))
    table[["y1", "y2"]] += errors * rng.standard_normal((12, 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    known = table[["se1", "se2"]].to_numpy()[:, :, None] ** 2 * np.eye(2)
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={},
        log_prior=lambda noise: paper_prior(noise + known.mean(axis=0)),
        known=known,
    )


OPTIONS = {"known_error": {"y1": "se1", "y2": "se2"}}
MODEL = Entry("y1 + y2 ~ 1", data, OPTIONS, reference=reference)

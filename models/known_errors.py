"""A meta-analysis: twelve studies of two outcomes, each with its own standard errors."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(study=12), rng, 2, {})
    table[["se1", "se2"]] = errors = rng.uniform(0.3, 1.2, (12, 2))
    table[["y1", "y2"]] += errors * rng.standard_normal((12, 2))
    return table


def typical_variance(variances: np.ndarray) -> float:
    """The root of Tukey's biweight on the log scale. No variance here is beyond its reach."""
    logs = np.log(variances)

    def pull(centre: float) -> float:
        return np.sum((logs - centre) * (1 - ((logs - centre) / np.log(1000)) ** 2) ** 2)

    return np.exp(brentq(pull, logs.min(), logs.max()))


def reference(table: pd.DataFrame) -> Posterior:
    known = table[["se1", "se2"]].to_numpy()[:, :, None] ** 2 * np.eye(2)
    typical = np.diag([typical_variance(each) for each in table[["se1", "se2"]].to_numpy().T ** 2])
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={},
        log_prior=lambda noise: paper_prior(noise + typical),
        known=known,
    )


OPTIONS = {"known_error": {"y1": "se1", "y2": "se2"}}
MODEL = Entry("y1 + y2 ~ 1", data, OPTIONS, reference=reference, metropolis=True)

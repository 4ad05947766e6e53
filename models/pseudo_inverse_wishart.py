"""Four levels for five responses, confined to the span of their estimates."""

import numpy as np
import pandas as pd
from scipy import linalg

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, responses, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    return with_responses(layout(a=4, row=6), rng, 5, {"a": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    y = table.filter(regex="^y")
    span = linalg.orth((y.groupby(table["a"]).mean() - y.mean()).T, 1e-9)

    def log_prior(a: np.ndarray, noise: np.ndarray) -> float:
        within = np.linalg.inv(span.T @ np.linalg.inv(noise / 6) @ span)
        taken_back = 3 / 2 * np.log(np.linalg.det(noise / 6) / np.linalg.det(within))
        return paper_prior(span.T @ a @ span + within, noise) + taken_back

    return Posterior(
        y,
        flat=[effects(table)],
        batches={"a": effects(table, "a")},
        log_prior=log_prior,
    )


MODEL = Entry(
    f"{responses(5)} ~ a", data, {"priors": mm.PseudoInverseWishart()}, reference=reference
)

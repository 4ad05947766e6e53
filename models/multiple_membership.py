"""Forty pupils, each taught by one or two of nine teachers, in equal parts."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import with_responses

TEACHERS = np.array([f"teacher{i + 1}" for i in range(9)], dtype=object)


def shares(table: pd.DataFrame) -> np.ndarray:
    """(pupil, teacher)."""
    return (table[["first", "second"]].to_numpy()[..., None] == TEACHERS).mean(axis=1)


def data(rng: np.random.Generator) -> pd.DataFrame:
    # The last teacher is never a first one, and the first never a second.
    table = pd.DataFrame(
        {"first": rng.choice(TEACHERS[:-1], 40), "second": rng.choice(TEACHERS[1:], 40)}
    )
    table = with_responses(table, rng, 2, {})
    table[["y1", "y2"]] += shares(table) @ rng.normal(scale=1.5, size=(len(TEACHERS), 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    z = shares(table)
    # The mean eigenvalue of Zᵀ Z on the teachers' contrasts.
    replication = ((z - z.mean(axis=1, keepdims=True)) ** 2).sum() / (len(TEACHERS) - 1)
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"mm(first, second)": z[:, None, :, None]},
        log_prior=lambda teacher, noise: paper_prior(teacher + noise / replication, noise),
    )


MODEL = Entry("y1 + y2 ~ (1|mm(first, second))", data, reference=reference, metropolis=True)

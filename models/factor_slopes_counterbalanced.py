"""Each subject meets each item in one of two conditions, and both vary by condition."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    turns = np.add.outer(np.arange(12), np.arange(10)).ravel() % 2
    table = layout(subject=12, item=10).assign(cond=np.array(["A", "B"])[turns])
    return with_responses(table, rng, 2, {"subject:cond": 1.5, "item": 1.0, "item:cond": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    first, second = ((table["cond"] == label) * 1.0 for label in "AB")
    by_subject = [effects(table, "subject", times=x) for x in (first, second)]
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table, "cond")],
        batches={
            "item": effects(table, "item"),
            "subject:condA + subject:condB": by_subject,
            "item:condB": effects(table, "item", times=second),
        },
        log_prior=lambda item, joint, slope, noise: paper_prior(
            noise, item + noise / 12, joint + np.kron(np.eye(2) / 5, noise), slope + noise / 6
        ),
    )


MODEL = Entry("y1 + y2 ~ 0 + cond + (0 + cond|subject) + (cond||item)", data, reference=reference)

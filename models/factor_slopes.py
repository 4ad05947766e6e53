"""A factor before the bar: two groups of subjects, who each meet both conditions three times."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(subject=14, cond=2, row=3).assign(group=np.repeat(["p", "q"], 42))
    return with_responses(table, rng, 2, {"subject": 1.5, "subject:cond": 1.0})


def reference(table: pd.DataFrame) -> Posterior:
    second = (table["cond"] == "cond2") * 1.0
    # A subject has six rows, and three of them are in the second condition.
    inverse = np.linalg.inv([[6, 3], [3, 3]])
    columns = [effects(table, "subject", times=x) for x in (1, second)]
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table, "group", "cond")],
        batches={"subject + subject:condcond2": columns},
        log_prior=lambda joint, noise: paper_prior(joint + np.kron(inverse, noise), noise),
    )


MODEL = Entry("y1 + y2 ~ group*cond + (cond|subject)", data, {"fixed": True}, reference=reference)

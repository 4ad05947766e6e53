"""Twenty lines of two rows, related through twelve markers, so that the matrix is singular."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects, mixed
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses

MARKERS = pd.DataFrame(np.random.default_rng(0).integers(3, size=(20, 12)), layout(line=20)["line"])


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(line=20, row=2), rng, 2, {})
    table[["y1", "y2"]] += MARKERS.loc[table["line"]].to_numpy() @ rng.normal(0, 0.4, (12, 2))
    return table


def reference(table: pd.DataFrame) -> Posterior:
    p = MARKERS.mean() / 2
    scores = (MARKERS - 2 * p) / np.sqrt(2 * p @ (1 - p))
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table)],
        batches={"line": mixed(effects(table, "line"), scores.sort_index().to_numpy())},
        log_prior=lambda line, noise: paper_prior(line + noise / 2, noise),
    )


MODEL = Entry(
    "y1 + y2 ~ line",
    data,
    {"relationship": {"line": mm.genomic_relationship(MARKERS)}},
    reference=reference,
)

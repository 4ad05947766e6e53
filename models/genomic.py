"""Twenty lines of two rows, related through twelve markers, so that the matrix is singular."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._tables import layout, with_responses

MARKERS = pd.DataFrame(np.random.default_rng(0).integers(3, size=(20, 12)), layout(line=20)["line"])


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = with_responses(layout(line=20, row=2), rng, 2, {})
    table[["y1", "y2"]] += MARKERS.loc[table["line"]].to_numpy() @ rng.normal(0, 0.4, (12, 2))
    return table


MODEL = Entry("y1 + y2 ~ line", data, {"relationship": {"line": mm.genomic_relationship(MARKERS)}})

"""An animal model: three generations of 30, one row each, and founders without records."""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._tables import with_responses

COUNT, FOUNDERS = 90, 30
GENERATION = np.arange(COUNT) // FOUNDERS
# Each generation's first six sire the next one, whose dams are the last fifteen.
SIRES = (GENERATION - 1) * FOUNDERS + np.arange(COUNT) % 6
DAMS = (GENERATION - 1) * FOUNDERS + 15 + np.arange(COUNT) % 15
LABELS = np.array([f"animal{i + 1}" for i in range(COUNT)], dtype=object)
PARENTS = pd.DataFrame({"animal": LABELS, "sire": LABELS[SIRES], "dam": LABELS[DAMS]})[FOUNDERS:]


def data(rng: np.random.Generator) -> pd.DataFrame:
    merits = 1.2 * rng.standard_normal((COUNT, 2))
    for animal in range(FOUNDERS, COUNT):
        merits[animal] = (merits[SIRES[animal]] + merits[DAMS[animal]]) / 2 + merits[
            animal
        ] / 2**0.5
    table = with_responses(pd.DataFrame({"animal": LABELS}), rng, 2, {})
    table[["y1", "y2"]] += merits
    return table[10:]


MODEL = Entry("y1 + y2 ~ animal", data, {"relationship": {"animal": mm.pedigree(PARENTS)}})

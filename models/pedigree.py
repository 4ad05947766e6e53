"""An animal model: four generations of 60, one row each, and founders without records.

With far fewer animals the residual could be near zero, in a funnel that NUTS cannot cross.
"""

import numpy as np
import pandas as pd

import mmanova_ppl as mm
from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    half_t_lkj,
)
from models._tables import with_responses

COUNT, FOUNDERS = 240, 60
GENERATION = np.arange(COUNT) // FOUNDERS
# Each generation's first six sire the next one, whose dams are the last twelve.
SIRES = (GENERATION - 1) * FOUNDERS + np.arange(COUNT) % 6
DAMS = GENERATION * FOUNDERS - 1 - np.arange(COUNT) % 12
LABELS = np.array([f"animal{i + 1}" for i in range(COUNT)], dtype=object)
PARENTS = pd.DataFrame({"animal": LABELS, "sire": LABELS[SIRES], "dam": LABELS[DAMS]})[FOUNDERS:]


def data(rng: np.random.Generator) -> pd.DataFrame:
    merits = 0.7 * rng.standard_normal((COUNT, 2))
    for animal in range(FOUNDERS, COUNT):
        parents = merits[[SIRES[animal], DAMS[animal]]].mean(axis=0)
        merits[animal] = parents + merits[animal] / 2**0.5
    table = with_responses(pd.DataFrame({"animal": LABELS}), rng, 2, {})
    table[["y1", "y2"]] += merits
    return table[10:]


def reference(table: pd.DataFrame) -> Posterior:
    y, related = table[["y1", "y2"]], np.eye(COUNT)
    for animal, sire, dam in zip(
        range(FOUNDERS, COUNT), SIRES[FOUNDERS:], DAMS[FOUNDERS:], strict=True
    ):
        shared = related[[sire, dam], :animal].mean(axis=0)
        related[animal, :animal] = related[:animal, animal] = shared
        related[animal, animal] = 1 + related[sire, dam] / 2
    return Posterior(
        y,
        flat=[effects(table)],
        batches={"animal": np.linalg.cholesky(related)[table.index, None, :, None]},
        log_prior=lambda *each: sum(half_t_lkj(matrix, y.std().to_numpy(), 3) for matrix in each),
    )


MODEL = Entry(
    "y1 + y2 ~ animal",
    data,
    {"relationship": {"animal": mm.pedigree(PARENTS)}},
    reference=reference,
)

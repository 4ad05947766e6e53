"""Arithmetic on both sides, with an offset, an ordered factor and a B-spline."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import paper_prior
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=9, row=8).assign(x=np.tile(np.arange(8) / 8, 9), dose=np.repeat([1, 2, 4], 24))
    table = table.assign(n=rng.integers(5, 20, 72), wave=np.sin(2 * np.pi * table["x"]))
    table = with_responses(table, rng, 2, {"a": 1.5, "a:wave": 1.5}).drop(columns="wave")
    return table.assign(y1=(20 + table["y1"]) ** 2, y2=table["y2"] * table["n"])


def reference(table: pd.DataFrame) -> Posterior:
    x, offset = table["x"], np.log1p(table["n"])
    wave = np.sin(2 * np.pi * x)
    y = {"sqrt(y1)": table["y1"] ** 0.5 - offset, "I(y2/n)": table["y2"] / table["n"] - offset}
    return Posterior(
        pd.DataFrame(y),
        # Straight pieces with one knot span a line and a hinge.
        flat=[
            effects(table, "dose"),
            *(effects(table, times=z) for z in (wave, x, np.maximum(x - 0.5, 0))),
        ],
        batches={"a": effects(table, "a"), "a:sin(2 * pi * x)": effects(table, "a", times=wave)},
        log_prior=lambda a, slope, noise: paper_prior(noise, a + noise / 8, slope + noise / 4),
    )


MODEL = Entry(
    "sqrt(y1) + I(y2/n) ~ ordered(dose) + bs(x, degree=1, knots=0.5) + offset(log1p(n))"
    " + sin(2*pi*x) + (sin(2*pi*x)||a)",
    data,
    {"fixed": True},
    reference=reference,
)

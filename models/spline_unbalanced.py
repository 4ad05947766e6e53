"""A natural spline for each of eight levels, with some rows lost."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from models import Entry
from models._marginal import Posterior
from models._tables import layout, with_responses, without_rows
from models.curved_trend import with_curve


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=8, row=7).assign(x=np.tile(np.linspace(-1, 1, 7), 8))
    table = with_responses(table.assign(q=table["x"] ** 2), rng, 2, {"a": 1, "a:x": 1.5, "a:q": 2})
    return without_rows(table, rng, 6)


def reference(table: pd.DataFrame) -> Posterior:
    spline = CubicSpline(table["x"].quantile([0, 0.5, 1]), [0, 1, 0], bc_type="natural")
    return with_curve(table, "ns(x, 2)", spline(table["x"]))


MODEL = Entry("y1 + y2 ~ a*ns(x, 2)", data, reference=reference)

"""A quadratic trend for each of eight levels."""

import numpy as np
import pandas as pd

from models import Entry
from models._marginal import Posterior, effects
from models._priors import (
    paper_prior,
)
from models._tables import layout, with_responses


def data(rng: np.random.Generator) -> pd.DataFrame:
    table = layout(a=8, row=6).assign(x=np.tile(np.linspace(-1, 1, 6), 8))
    return with_responses(table.assign(q=table["x"] ** 2), rng, 2, {"a": 1, "a:x": 1.5, "a:q": 2})


def with_curve(table: pd.DataFrame, name: str, bend: pd.Series) -> Posterior:
    """Each level has a line, and what that leaves of `bend`, both with a mean square of one."""
    plain = np.column_stack([np.ones(len(table)), table["x"], bend])
    columns = np.linalg.qr(plain).Q.T * len(table) ** 0.5
    names = ["a", f"a:{name}[1]", f"a:{name}[2]"]
    return Posterior(
        table[["y1", "y2"]],
        flat=[effects(table, times=x) for x in columns],
        batches={n: effects(table, "a", times=x) for n, x in zip(names, columns, strict=True)},
        log_prior=lambda *each: paper_prior(
            each[-1], *(b + each[-1] * 8 / len(table) for b in each[:-1])
        ),
    )


def reference(table: pd.DataFrame) -> Posterior:
    return with_curve(table, "poly(x, 2)", table["x"] ** 2)


MODEL = Entry("y1 + y2 ~ a*poly(x, 2)", data, reference=reference)

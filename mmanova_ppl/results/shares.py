"""Each source's share of each response's variance, as a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmanova_ppl.results import sources
from mmanova_ppl.results.labels import distinct
from mmanova_ppl.results.marks import annotated, mark_sentences
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.sources import as_shares, contributions_at, read_points
from mmanova_ppl.results.summary import quantile_table
from mmanova_ppl.support.arrays import Floats


def contributions(fit: Posterior, population: str) -> dict[str, Floats]:
    """Until maps call `sources.contributions`."""
    return sources.contributions(fit.design, fit.draws, population)


def shares(
    fit: Posterior, population: str = "finite", at: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    responses = fit.design.responses
    if at is None:
        parts = sources.contributions(fit.design, fit.draws, population)
        table = quantile_table(as_shares(parts), term=list(parts), response=responses)
    else:
        points = read_points(fit.design, at)
        parts = contributions_at(
            fit.design, fit.draws, population, points, list(range(len(responses)))
        )
        values = as_shares(parts)
        tables = [
            quantile_table(values[:, :, point], term=list(parts), response=responses)
            for point in range(values.shape[2])
        ]
        given = (np.broadcast_to(np.asarray(each), len(tables)) for each in at.values())
        keys = list(zip(*given, strict=True))
        table = pd.concat(tables, keys=keys, names=distinct(points, ("term", "response")))
    return annotated(table, mark_sentences(fit, [population]))

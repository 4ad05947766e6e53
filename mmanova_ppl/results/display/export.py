"""The summary and other tables as CSV and JSON, for other programs."""

import json
import math
from typing import Any

import pandas as pd

from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.display.finding import finding
from mmanova_ppl.results.display.frames import notes_of
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.results.posterior import Posterior
from mmanova_ppl.results.storage.writing import csv_text
from mmanova_ppl.results.summary import convergence, shares, summary
from mmanova_ppl.support.errors import MmanovaError
from mmanova_ppl.support.notes import most_serious_first


def to_csv(fit: Posterior) -> str:
    """`fit.summary()` as CSV. Its marks are in `fit.summary().attrs["notes"]`."""
    return csv_text(summary(fit).reset_index())


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows as objects, with null for what JSON cannot hold."""
    return [
        {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in record.items()
        }
        for record in table.reset_index().to_dict("records")
    ]


def _strict_json(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def table_json(fit: Posterior, name: str, table: pd.DataFrame) -> str:
    """One table's rows, with its notes and the fit's."""
    about = {"table": name, "formula": fit.design.formula, "converged": fit.draws.converged}
    notes = [*most_serious_first(fit.notes), *notes_of(table)]
    return _strict_json(about | {"notes": notes, "rows": _records(table)})


def to_json(fit: Posterior) -> str:
    """The finding, design, notes, summary, shares and diagnostics as strict JSON."""
    marks = {population: marks_of(fit, population) for population in POPULATIONS}
    table = summary(fit)
    records = _records(table)
    for record in records:
        mark = marks[record["population"]][record["batch"]]
        record.update(prior_dependent=mark.prior_dependent, singular=mark.singular, rank=mark.rank)
        record.update(inflated=mark.inflated, inflation=mark.inflation)
    document = {
        "formula": fit.design.formula,
        "finding": finding(fit),
        "responses": fit.design.responses,
        "rows": len(fit.design.rows),
        "design": _records(fit.design.table().rename_axis("term")),
        "engine": fit.draws.engine,
        "sampler": fit.draws.sampler,
        "converged": fit.draws.converged,
        "settings": dict(fit.settings),
        "notes": [*fit.notes, *table.attrs["notes"]],
        "summary": records,
        "diagnostics": _records(convergence(fit)),
    }
    try:
        document["shares"] = _records(shares(fit))
    except MmanovaError:
        # With very many responses, the variances are not kept.
        document["shares"] = None
    return _strict_json(document)

"""The summary as CSV and JSON, for other programs."""

from __future__ import annotations

import csv
import io
import json
import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from mmanova_ppl.results.criteria import POPULATIONS
from mmanova_ppl.results.display.wording import finding
from mmanova_ppl.results.marks import marks_of
from mmanova_ppl.support.errors import MmanovaError

if TYPE_CHECKING:
    from mmanova_ppl.results.fit import Fit


def spreadsheet_text(label: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = label.startswith(("\t", "\r", "\n")) or label.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{label}" if risky else label


def to_csv(fit: Fit) -> str:
    """`fit.summary()` as CSV. Its marks are in `fit.summary().attrs["notes"]`."""
    table = fit.summary()
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*table.index.names, *table.columns])
    for labels, values in zip(table.index, table.to_numpy().tolist(), strict=True):
        writer.writerow([*map(spreadsheet_text, labels), *values])
    return out.getvalue()


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows as objects, with null for what JSON cannot hold."""
    return [
        {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in record.items()
        }
        for record in table.reset_index().to_dict("records")
    ]


def to_json(fit: Fit) -> str:
    """The finding, design, notes, summary, shares and diagnostics as strict JSON."""
    marks = {population: marks_of(fit, population) for population in POPULATIONS}
    table = fit.summary()
    summary = _records(table)
    for record in summary:
        mark = marks[record["population"]][record["batch"]]
        record.update(prior_dependent=mark.prior_dependent, singular=mark.singular, rank=mark.rank)
    document = {
        "formula": fit.design.formula,
        "finding": finding(fit),
        "responses": fit.design.responses,
        "rows": len(fit.design.rows),
        "design": _records(fit.design.table().rename_axis("term")),
        "engine": fit.engine,
        "sampler": fit.sampler,
        "converged": fit.converged,
        "settings": dict(fit.settings),
        "notes": [*fit.notes, *table.attrs["notes"]],
        "summary": summary,
        "diagnostics": _records(fit.diagnostics()),
    }
    try:
        document["shares"] = _records(fit.shares())
    except MmanovaError:
        # With very many responses, the variances are not kept.
        document["shares"] = None
    return json.dumps(document, indent=2, allow_nan=False) + "\n"

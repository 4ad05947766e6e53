"""Labelled draws as a table, with a column for each response."""

from collections.abc import Callable
from itertools import islice, product
from math import prod

import xarray as xr

from mmanova_ppl.results.criteria import quantiles
from mmanova_ppl.results.display import wording
from mmanova_ppl.results.display.wording import INTERVAL_KEY, TextTable
from mmanova_ppl.support.arrays import Floats


def label_text(label: object) -> str:
    if isinstance(label, tuple):
        return ":".join(map(str, label))
    return f"{label:g}" if isinstance(label, float) else str(label)


def notes_of(draws: xr.DataArray | xr.Dataset) -> list[str]:
    return [draws.attrs["notes"]] if draws.attrs.get("notes") else []


def draws_table(
    title: str,
    draws: xr.DataArray,
    call: str,
    *,
    most_responses: int,
    most_rows: int,
    show: Callable[[Floats], str] = wording.estimate,
    signed: bool = False,
) -> TextTable:
    """The intervals of (chain, draw, *labels, response), naming the `call` for any left out.

    Args:
        signed: With one response, add each row's standard deviation and chance of being positive.
    """
    dims = [str(dim) for dim in draws.dims[2:-1]]
    responses = [str(name) for name in draws["response"].to_numpy()]
    count, shown = prod(draws.shape[2:-1]), responses[:most_responses]
    values = draws.to_numpy()[..., : len(shown)].reshape(*draws.shape[:2], count, len(shown))
    values = values[:, :, :most_rows]
    labels = islice(product(*(map(label_text, draws.indexes[dim]) for dim in dims)), most_rows)
    rows = [[*own, *map(show, each)] for own, each in zip(labels, quantiles(values), strict=True)]
    extra = ["sd", "P(> 0)"] * (signed and not responses[1:])
    for place, row in enumerate(rows if extra else []):
        own = values[:, :, place]
        cells = [wording.number(own.std()), wording.percent((own > 0).mean())]
        row += ["", ""] if row[-1] == wording.NOT_ESTIMABLE else cells
    return TextTable(
        title=f"{title}: {INTERVAL_KEY}",
        header=[*dims, *shown, *extra],
        rows=rows,
        align="<" * (len(dims) + len(shown)) + ">" * len(extra),
        notes=[
            *notes_of(draws),
            *wording.the_rest(len(rows), count, "rows", call),
            *wording.the_rest(len(shown), len(responses), "responses", call),
        ],
        stubs=len(dims),
    )

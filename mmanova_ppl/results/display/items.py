"""What a section of the report is made of: sentences, lists, tables, pictures and folds."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import matplotlib
from matplotlib.figure import Figure

from mmanova_ppl.results.display.overview import MOST_RESPONSES
from mmanova_ppl.results.display.wording import TextTable
from mmanova_ppl.support.errors import MmanovaError

# A table of the report shows up to this many responses, and this many rows.
MOST_TABLED_RESPONSES = 60
MOST_TABLED_ROWS = 200
# Text stays text, so that the browser supplies any script's letters.
SVG_OPTIONS: Any = {"svg.fonttype": "none", "svg.hashsalt": "mmanova", "text.usetex": False}


@dataclass(frozen=True, kw_only=True)
class Picture:
    address: str
    caption: str


@dataclass(frozen=True, kw_only=True)
class Folded:
    """Something that is hidden until its `summary` is clicked."""

    summary: str
    content: "Item"


Item: TypeAlias = str | list[str] | TextTable | Picture | Folded
Items: TypeAlias = Iterator[Item]


def picture(caption: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Items:
    """A plot, or the reason why this fit cannot give it."""
    figure, out = Figure(), io.BytesIO()
    try:
        with matplotlib.rc_context(SVG_OPTIONS), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            plot(*arguments, **options, ax=figure)
            figure.savefig(out, format="svg", metadata={"Date": None})
    except MmanovaError as reason:
        yield f"A figure is left out. {reason}"
        return
    encoded = base64.b64encode(out.getvalue()).decode()
    yield Picture(address=f"data:image/svg+xml;base64,{encoded}", caption=caption)


def _upright(content: TextTable) -> TextTable:
    """The table with its responses down the side, if they are too many to go across."""
    columns = content.header[content.stubs :]
    if not content.by_response or len(columns) <= max(MOST_RESPONSES, len(content.rows)):
        return content
    header = ["response", *(", ".join(row[: content.stubs]) for row in content.rows)]
    rows = list(zip(columns, *(row[content.stubs :] for row in content.rows), strict=True))
    align = "<" + content.align[-1] * len(content.rows)
    return replace(content, header=header, rows=rows, align=align, stubs=1)


def table(make: Callable[..., TextTable], *arguments: Any, folded: str = "") -> Items:
    """A table if it has rows, perhaps `folded` under those words, or why there is none."""
    try:
        content = make(*arguments)
    except MmanovaError as reason:
        yield f"A table is left out. {reason}"
        return
    if content.rows:
        content = _upright(content)
        yield Folded(summary=folded, content=content) if folded else content

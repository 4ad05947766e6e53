"""Every Python example in the manual runs, and prints what the manual shows.

With MMANOVA_UPDATE_MANUAL=1, what an example prints is written into its page instead.
"""

import os
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from support import slow_but

ROOT = Path(__file__).parents[1]
# A block marked as output is what the example above it prints. A line of dots stands for any.
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n<!-- output -->\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL
)
FIGURE = re.compile(r"\d+(?:[.,]\d+)*")
# A rule follows the width of its column, and an effective size follows the thinning.
IGNORED = re.compile(r"-{3,}|(?<=ESS )[\d,]+|(?<=size at least )[\d,]+")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


def shows(printed, shown):
    """The same words. A figure may differ by its rounding and its Monte Carlo error."""
    parts = [" ".join(part.split()) for part in re.split(r"(?m)^\.\.\.$", IGNORED.sub("", shown))]
    figure = f"({FIGURE.pattern})"
    pattern = ".*".join(figure.join(map(re.escape, FIGURE.split(part))) for part in parts)
    match = re.fullmatch(pattern, " ".join(IGNORED.sub("", printed).split()))
    return bool(match) and all(map(_is_near, match.groups(), FIGURE.findall(" ".join(parts))))


def _is_near(printed, shown):
    now, then = (float(text.replace(",", "")) for text in (printed, shown))
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return now == pytest.approx(then, rel=0.15, abs=1.01 * last_digit)


def test_a_changed_output_is_noticed():
    assert shows("a 1.02\nb  2\nc 3,100\n", "a 1.00\n...\nc 3,000\n")
    assert not shows("a 1.30\n", "a 1.00\n")
    assert not shows("b 1.00\n", "a 1.00\n")


@pytest.mark.parametrize(
    "page",
    slow_but(PAGES, ROOT / "README.md", ROOT / "docs" / "means.md"),
    ids=lambda page: page.stem,
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    try:
        for example in EXAMPLE.finditer(text):
            # Padded, so that a traceback gives the page's own line numbers.
            code = "\n" * text.count("\n", 0, example.start(1)) + example[1]
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
            if example[2] is not None and os.environ.get("MMANOVA_UPDATE_MANUAL"):
                before = text[example.start() : example.start(2)]
                updated = page.read_text("utf-8").replace(example[0], f"{before}{printed}```")
                page.write_text(updated, "utf-8")
            elif example[2] is not None:
                assert shows(printed, example[2]), f"It now prints:\n{printed}"
    finally:
        plt.close("all")

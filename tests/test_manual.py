"""Every Python example in the manual runs, and prints what the manual shows."""

import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
# A block marked as output is what the example above it prints. A line of dots stands for any.
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n<!-- output -->\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


def shows(printed, shown):
    parts = (re.escape(" ".join(part.split())) for part in re.split(r"(?m)^\.\.\.$", shown))
    return re.fullmatch(".*".join(parts), " ".join(printed.split())) is not None


def test_a_changed_output_is_noticed():
    assert shows("a 1\nb  2\nc 3\n", "a 1\n...\nc 3\n")
    assert not shows("a 1\nb 2\nc 4\n", "a 1\n...\nc 3\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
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
            assert example[2] is None or shows(printed, example[2]), f"It now prints:\n{printed}"
    finally:
        plt.close("all")

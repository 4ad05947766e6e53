"""The report's folder and page."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import mmanova_ppl as mm
from mmanova_ppl.results.display.export import to_csv
from mmanova_ppl.results.display.report import page


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [
            value for name, value in attrs if name in ("src", "href") and value[0] != "#"
        ]

    def handle_data(self, data):
        self.text += data


def test_the_folder_is_complete_and_the_page_keeps_labels_as_text(awkward, tmp_path):
    folder = tmp_path / "new" / "folder"
    found = Page(awkward.write_report(folder).read_text(encoding="utf-8"))
    assert sorted(path.name for path in folder.iterdir()) == [
        "fit.nc",
        "report.html",
        "summary.csv",
    ]
    assert (folder / "summary.csv").read_text() == to_csv(mm.load(folder / "fit.nc"))
    assert not found.tags & {"script", "b", "i", "link"}
    for expected in ("=a/<b>$\\x$", "<i>$\\y$", "singular (rank 1 of 2)", "rests on the prior"):
        assert expected in found.text
    assert len(found.addresses) >= 6
    for address in found.addresses:
        image = base64.b64decode(address.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert ElementTree.fromstring(image).tag.endswith("svg")


def test_the_notebook_display_keeps_labels_as_text(awkward):
    for html in (awkward._repr_html_(), awkward.summary()._repr_html_()):
        found = Page(html)
        assert "b" not in found.tags
        assert "=a/<b>$\\x$" in found.text
        assert "mathjax_ignore" in html


def test_a_figure_that_cannot_be_made_is_named(wide):
    found = Page(page(wide))
    assert "A figure is left out" in found.text
    assert "log_determinant" in found.text


def test_one_response_and_no_factor(climate_table):
    found = Page(page(mm.fit("tas ~ decade", climate_table, draws=40, rng=1)))
    assert "common slopes" in found.text
    assert len(found.addresses) >= 2


def test_a_folder_that_cannot_be_made_is_an_error(climate, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(mm.MmanovaError, match="Cannot make the folder"):
        climate.write_report(tmp_path / "file")

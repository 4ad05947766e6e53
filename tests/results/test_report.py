"""The report's folder and page."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import mmanova_ppl as mm
from mmanova_ppl.results.display.export import to_csv
from mmanova_ppl.results.display.methods import methods_paragraph
from mmanova_ppl.results.display.report import page

SAVED = Path(__file__).parent / "saved"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.captions, self.text = set(), [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [
            value for name, value in attrs if name in ("src", "href") and value[0] != "#"
        ]

        self.captions += [value for name, value in attrs if name == "alt"]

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
    assert len(found.addresses) == len(found.captions) > 0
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
    assert "The fitted curve along `decade`, over the rows." in found.captions


def test_a_folder_that_cannot_be_made_is_an_error(climate, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(mm.MmanovaError, match="Cannot make the folder"):
        climate.write_report(tmp_path / "file")


def test_every_small_term_has_its_levels_and_every_fixed_one_its_means(oats):
    found = Page(page(oats))
    levels = [f"Levels of `{term.name}`." for term in oats.design.terms if term.factors]
    assert [each for each in found.captions if each.startswith("Levels")] == levels
    means = [f"Marginal means by `{name}`." for name in ("Variety", "nitro", "Variety:nitro")]
    assert [each for each in found.captions if each.startswith("Marginal")] == means
    difference = oats.differences("nitro").isel(pair=2, response=0)
    assert f"{difference['pair'].item()}{float(difference.median()):.1f} (" in found.text
    assert f"conditional{float(oats.r_squared()['conditional'].median()):.2f} (" in found.text
    together = oats.intraclass(["Block", "Block:Variety"]).median()
    assert f"all batches together{float(together):.2f} (" in found.text
    assert "20,020" in found.text.partition("Sums of squares")[2]


def test_correlations_slopes_and_imputed_values_are_in_the_page(gappy):
    found = Page(page(gappy))
    assert "Correlations between the responses." in found.captions
    slope = gappy.slopes("x").sel(response="z").median()
    cells = re.findall(r"(-?[\d.]+) \(", found.text.partition("Slope along x")[2])
    assert float(cells[1]) == pytest.approx(float(slope), rel=0.01)
    assert "27z" in found.text.partition("Each missing response")[2]


def test_levels_that_were_not_kept_are_named(climate_table):
    fit = mm.fit("tas ~ scenario + model", climate_table, fixed="scenario", levels=False, draws=40)
    assert "The levels of scenario and model were not kept" in Page(page(fit)).text
    assert "The coefficients are left out" in str(fit)


def test_the_methods_say_what_was_fitted_and_what_ran(sleep, climate):
    methods = methods_paragraph(sleep)
    assert methods.replace("`", "") in Page(page(sleep)).text
    for fact in (
        "`Reaction ~ Days + (Days|Subject)`",
        "180 rows of 1 response",
        "`Subject` (18 levels)",
        "correlated within `Subject + Subject:Days`",
        "Flat priors were put on `Intercept` and `Days`",
        "1,000 independent draws",
        f"mmanova-ppl {mm.__version__}",
        f"numpy {np.__version__}",
        "The seed was 1.",
    ):
        assert fact in methods
    assert not re.search("sum to zero|PyMC|missing|dropped|from the data", methods)
    assert "constrained to sum to zero" in methods_paragraph(climate)
    failed = replace(sleep, draws=replace(sleep.draws, converged=False))
    assert "did not converge" in methods_paragraph(failed)


def test_the_seed_in_the_methods_repeats_a_fit_that_was_given_none():
    table = mm.simulate_one_way(rng=1)
    fit = mm.fit("y1 ~ alpha", table, priors=mm.InverseWishart(2.5, 3), draws=20)
    methods = methods_paragraph(fit)
    assert "inverse-Wishart (scale 2.5, df 3) for `alpha`" in methods
    seed = int(re.search(r"The seed was (\d+)", methods)[1])
    again = mm.fit("y1 ~ alpha", table, priors=mm.InverseWishart(2.5, 3), draws=20, rng=seed)
    np.testing.assert_array_equal(again.covariances(), fit.covariances())


@pytest.mark.parametrize(
    ("file", "facts"),
    [
        ("version_1/relationship.nc", ["A known matrix gave"]),
        ("version_2/errors.nc", ["A pedigree", "`variety` had its own", "weight, `dose`", "`se`"]),
        ("version_2/pymc.nc", ["half-t and LKJ", "divided by its standard", "dropped", "PyMC"]),
        ("version_2/unidentified.nc", ["24 in all, were taken as missing at random"]),
    ],
)
def test_the_methods_of_a_saved_fit_are_its_own(file, facts):
    fit = mm.load(SAVED / file)
    methods = methods_paragraph(fit)
    for fact in (*facts, f"Python {fit.settings['versions']['python']}"):
        assert fact in methods


@pytest.mark.slow
@pytest.mark.parametrize("file", ["version_1/closed_form.nc", "version_2/errors.nc"])
def test_fits_of_earlier_formats_have_a_whole_report(file):
    found = Page(page(mm.load(SAVED / file)))
    assert "Levels of `site`." in found.captions
    assert "(Intercept)" in found.text
    assert "is left out" not in found.text

"""What a printed fit says, and in what order."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.results.display.report import page
from mmanova_ppl.support.notes import routine, serious


def flat(text):
    return " ".join(str(text).split())


def figures(fit, title, row):
    """The numbers on one row of the table whose title starts so."""
    block = next(each for each in str(fit).split("\n\n") if each.startswith(title))
    line = next(each for each in block.splitlines() if each.startswith(f"{row}  "))
    found = re.findall(r"-?\d[\d,]*\.?\d*", line.removeprefix(row))
    return [float(each.replace(",", "")) for each in found]


def points(draws):
    return np.quantile(draws, [0.5, 0.025, 0.975])


def test_the_order_is_the_reader_s(climate):
    titles = ["is the largest", "Trace of each", "Standard deviations", "Correlations between"]
    titles += ["Coefficients:", "4,000 independent draws"]
    for output in (str(climate), climate._repr_html_(), page(climate)):
        places = [output.index(title) for title in titles]
        assert places == sorted(places)


def test_one_response_has_a_variance_and_has_it_once(sleep):
    words = re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", page(sleep))
    for output in (str(sleep), words):
        assert not re.search("trace|determinant|total", output, re.IGNORECASE)
        assert output.count("Variance of each source") == 1
    expected = points(sleep.variances().sel(batch="residual"))
    assert figures(sleep, "Variance of", "residual")[-3:] == pytest.approx(expected, abs=0.5)


def test_the_printed_numbers_are_those_of_the_calls(climate):
    deviations = climate.standard_deviations().sel(batch="model")
    expected = np.ravel([points(deviations.sel(response=name)) for name in ("tas", "pr")])
    assert figures(climate, "Standard dev", "model") == pytest.approx(expected, rel=0.01)
    correlation = climate.correlations().sel(batch="residual", response="tas", response_bis="pr")
    assert figures(climate, "Correlations b", "residual") == pytest.approx(
        points(correlation), abs=0.005
    )


def test_sleepstudy_s_coefficients_are_lme4_s(sleep):
    # fixef, within four Monte Carlo errors of a median of 1,000 draws.
    assert figures(sleep, "Coefficients", "Days")[0] == pytest.approx(10.467, abs=0.3)
    assert figures(sleep, "Coefficients", "(Intercept)")[0] == pytest.approx(251.4, abs=1.6)


def test_twenty_responses_show_three_and_name_the_calls(twenty):
    text = twenty.describe(notes=False)
    assert "trait3" in text and "trait4" not in text
    assert max(map(len, text.splitlines())) <= 100
    calls = re.findall(r"The first 3 of 20 responses\. `fit\.(\w+)\(\)`", text)
    assert calls == ["shares", "standard_deviations", "correlations", "coefficients"]
    for call in calls:
        assert "trait20" in str(getattr(twenty, call)())


def test_each_column_of_a_curve_has_its_deviation(climate_table):
    fit = mm.fit("tas ~ poly(decade, 2) + (poly(decade, 2)|model)", climate_table, draws=200, rng=1)
    for name in ("model:poly(decade, 2)[1]", "model:poly(decade, 2)[2]"):
        expected = points(np.sqrt(fit.draws.covariance(name)))
        assert figures(fit, "Standard dev", name) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("factor", "standardize", "warned"), [(1, False, False), (20, False, True), (20, True, False)]
)
def test_unlike_scales_are_warned_of_beneath_the_finding(factor, standardize, warned):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(40, 2)) + rng.normal(size=(10, 2)).repeat(4, axis=0)
    table = pd.DataFrame(values * [1, factor], columns=["a", "b"]).assign(g=np.arange(40) // 4)
    fit = mm.fit("a + b ~ (1|g)", table, standardize=standardize, draws=100, rng=1)
    assert ("ruled by `b`" in flat(fit).partition("Trace of each")[0]) == warned


def test_notes_come_most_serious_first_and_routine_ones_on_request(sleep):
    fit = replace(sleep, notes=(routine("A plain fact."), "A caution.", serious("A fault.")))
    for output in (str(fit), fit._repr_html_()):
        assert output.index("A fault.") < output.index("Variance of") < output.index("A caution.")
        assert "A plain fact." not in output
        assert "1 routine note" in output
    for output in (fit.describe(verbose=True), page(fit)):
        assert output.index("A fault.") < output.index("A caution.") < output.index("A plain fact.")
    assert not any(note in fit.describe(notes=False) for note in fit.notes)

"""Curves whose columns are fitted as independent: the note, and the mark on what that spoils."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmanova_ppl as mm
from support import FALSE_ALARM, real_table

SPOILT = "fitted as independent, which makes"


def curves(levels, fanning, seed, noise=0.05):
    """Simulated curves, which either part from one start or have independent columns."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(itertools.product(range(levels), range(9)), columns=["g", "x"])
    columns = np.polynomial.legendre.legvander(table["x"] / 4 - 1, 2)
    effects = rng.normal(size=(levels, 3))[table["g"]]
    mean = effects[:, 0] * table["x"] ** 2 / 8 if fanning else (effects * columns).sum(axis=1)
    return table.assign(y=mean + noise * rng.normal(size=len(table)))


def notes_on(fit):
    return [note for note in fit.notes if "estimated levels correlate" in note]


@pytest.mark.parametrize("levels", [3, 12])
def test_curves_that_fan_out_get_a_note_and_a_mark(levels):
    fit = mm.fit("y ~ C(g)*poly(x, 2)", curves(levels, True, 1), draws=400, rng=1)
    assert "write `(1 + poly(x, 2)|g)`" in notes_on(fit)[0]
    start = {"x": 0}
    assert SPOILT in " ".join(fit.shares("super", at=start).attrs["notes"])
    assert SPOILT in " ".join(fit.summary(at=start).attrs["notes"])
    assert SPOILT in fit.variances(at=start).attrs["notes"]
    with pytest.warns(UserWarning, match=SPOILT):
        fit.compare("g", "residual", population="super", at=start)
    assert SPOILT not in " ".join(fit.shares(at=start).attrs["notes"])
    assert SPOILT not in " ".join(fit.shares("super").attrs["notes"])
    figure = plt.figure()
    fit.plot_shares("super", along="x", ax=figure)
    assert "g ?" in [text.get_text() for text in figure.findobj(plt.Text)]
    plt.close(figure)


def test_the_bracket_that_the_note_names_mends_it():
    table = curves(12, True, 1, noise=0.5)
    apart, joint = (
        mm.fit(formula, table, draws=400, rng=1)
        for formula in ("y ~ C(g)*poly(x, 2)", "y ~ poly(x, 2) + (1 + poly(x, 2)|g)")
    )
    at_start = [each.variances(at={"x": 0}).sel(batch="g") for each in (apart, joint)]
    assert at_start[1].median() < 0.3 < 3 < at_start[0].median()
    assert not notes_on(joint)
    assert SPOILT not in at_start[1].attrs.get("notes", "")


def test_independent_columns_seldom_get_the_note():
    fits = [mm.fit("y ~ C(g)*poly(x, 2)", curves(8, False, seed), draws=8) for seed in range(100)]
    assert sum(bool(notes_on(fit)) for fit in fits) <= stats.binom.isf(FALSE_ALARM, 100, 0.02)


@pytest.mark.slow
def test_scenarios_have_not_parted_in_2010():
    """The manual's recipe, beside the variance of the scenarios' plain means."""
    runs = real_table("cmip5_hawkins_sutton.csv").dropna(subset="tas_global")
    formula = "tas_global ~ scenario*ns(decade, 3) + (ns(decade, 3)|model/scenario)"
    fixed = ["scenario", "scenario:ns(decade, 3)"]
    fit = mm.fit(formula, runs, fixed=fixed, engine="gibbs", draws=400, rng=1)
    cells = runs.groupby(["decade", "scenario", "model"])["tas_global"].mean()
    for decade, population in itertools.product([2010, 2090], ["finite", "super"]):
        by_scenario = cells[decade].groupby("scenario")
        between = by_scenario.mean().var()
        share = fit.shares(population, at={"decade": decade}).loc[decade, "scenario", "tas_global"]
        assert share["q50"] == pytest.approx(
            between / (between + by_scenario.var().mean()), abs=0.05
        )

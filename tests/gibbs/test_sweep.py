"""The Gibbs sweep against a dense posterior, the closed form, and its own promises."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from gibbs.dense_posterior import scores_against_dense
from gibbs.sweep_cases import CASES, table

import mmanova_ppl as mm
from mmanova_ppl.gibbs.layout import coefficients
from mmanova_ppl.support.diagnostics import ess_bulk
from support import FALSE_ALARM, excess, real_table, slow_but
from validation.sweep_mistakes import no_determinant, no_phantom_levels, sweep_with


@pytest.mark.parametrize(
    "name", slow_but(CASES, "crossed, with flat terms", "groups and weights", "known errors")
)
def test_the_draws_follow_the_dense_posterior(name):
    model = CASES[name]()
    fit = model.fit(engine="gibbs", rng=1)
    assert fit.converged
    assert excess([scores_against_dense(model, fit.draws)]) < 1


@pytest.mark.parametrize("mistake", [no_phantom_levels, no_determinant])
def test_the_dense_posterior_shows_a_planted_mistake(mistake):
    model = mm.Model("y1 + y2 ~ g + x", table())
    draws = sweep_with(mistake, model, np.random.default_rng(1), 4000)
    assert excess([scores_against_dense(model, draws)]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("priors", ["default", "hierarchical"])
def test_a_balanced_table_has_the_closed_forms_posterior(priors):
    model = mm.Model(
        "tas + pr ~ model*scenario + decade", mm.simulate_climate(rng=1), priors=priors
    )
    fits = model.fit(engine="gibbs", rng=1), model.fit(engine="analytic", rng=2)
    assert mm.agreement(*fits, false_alarm=FALSE_ALARM).verdict == "agree"


def hard_table():
    """Parents dwarf their children, `size` is constant in each, and `null` has no effect."""
    rng = np.random.default_rng(1)
    child = rng.integers(60, size=500)
    codes = {"parent": child // 4, "child": child}
    codes |= {"null": rng.integers(20, size=500), "three": rng.integers(3, size=500)}
    values = rng.normal(size=(500, 2))
    for name, deviation in {"parent": 100, "child": 10, "three": 30}.items():
        values += deviation * rng.normal(size=(60, 2))[codes[name]]
    factors = {name: pd.Categorical(each) for name, each in codes.items()}
    return pd.DataFrame(values, columns=["y1", "y2"]).assign(size=np.cos(child // 4), **factors)


@pytest.mark.parametrize("terms", ["parent + child + size", "child + null + three"])
def test_the_hard_cases_mix_in_a_few_sweeps(terms):
    fit = mm.fit(f"y1 + y2 ~ {terms}", hard_table(), engine="gibbs", rng=1)
    assert fit.converged and fit.draws.diagnostics.thin <= 8
    assert ess_bulk(fit.criterion("log_determinant").values).min() >= 1000
    assert ess_bulk(fit.levels("Intercept").values).min() >= 1000


@pytest.mark.slow
def test_many_studies_with_no_heterogeneity_mix_in_a_few_sweeps():
    errors = np.tile([0.5, 1, 2], 1000)
    studies = pd.DataFrame({"se": errors, "y": errors * np.random.default_rng(1).normal(size=3000)})
    fit = mm.fit("y ~ 1", studies, known_error={"y": "se"}, engine="gibbs", rng=1)
    assert fit.converged and fit.draws.diagnostics.thin <= 8


@pytest.mark.slow
def test_a_heritability_near_one_mixes_in_a_few_sweeps():
    rng, lines = np.random.default_rng(1), [f"g{line}" for line in range(300)]
    markers = rng.normal(size=(300, 600)) / np.sqrt(600)
    traits = markers @ rng.normal(size=(600, 2)) + 0.05 * rng.normal(size=(300, 2))
    rows = pd.DataFrame(traits, columns=["y1", "y2"]).assign(g=lines)
    related = {"g": pd.DataFrame(markers @ markers.T, lines, lines)}
    fit = mm.fit("y1 + y2 ~ g", rows, relationship=related, engine="gibbs", rng=1)
    assert fit.converged and fit.draws.diagnostics.thin <= 8


def test_leaving_the_levels_out_changes_no_other_draw():
    model = CASES["one row an animal"]()
    fits = [model.fit(engine="gibbs", draws=40, rng=1, levels=kept) for kept in (True, False)]
    np.testing.assert_allclose(*(fit.covariances("finite") for fit in fits))


@pytest.mark.slow
def test_levels_that_are_not_kept_take_no_memory():
    rng = np.random.default_rng(1)
    codes = rng.integers(3000, size=9000)
    rows = pd.DataFrame({"g": codes, "y": rng.normal(size=3000)[codes] + rng.normal(size=9000)})
    model = mm.Model("y ~ C(g)", rows)
    model.fit(engine="gibbs", draws=4, rng=1)
    tracemalloc.start()
    model.fit(engine="gibbs", draws=8000, levels=False, rng=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000 * model.design.term("g").n_levels * 8 / 2


@pytest.mark.slow
def test_insteval_matches_lme4():
    fit = mm.fit("y ~ C(s) + C(d)", real_table("insteval.csv.gz"), engine="gibbs", rng=1)
    variances = fit.criterion("trace").sel(batch=["s", "d", "residual"])
    below = (variances < np.array([0.1062, 0.2737, 1.3872])).mean(("chain", "draw"))
    assert fit.converged and (abs(below - 0.5) < 0.25).all()


def test_it_runs_without_pymc_and_keeps_the_statistics_of_nuts():
    program = (
        "import sys; sys.modules.update(pymc=None, pytensor=None); import mmanova_ppl as mm; "
        "fit = mm.fit('y1 + y2 ~ alpha', mm.simulate_one_way(rng=1)[1:], engine='gibbs', rng=1); "
        "print(fit.engine, fit.sampler, fit.converged, *fit.draws.sample_stats)"
    )
    words = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    statistics = "diverging energy lp tree_depth n_steps step_size acceptance_rate"
    assert words.split() == ["gibbs", "gibbs", "True", *statistics.split()]


def test_progress_is_shown_on_request(capsys):
    CASES["nested"]().fit(engine="gibbs", draws=40, rng=1, progress=True)
    assert "Gibbs" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one row an animal", "repeated records"])
def test_a_pedigree_that_is_swept_animal_by_animal_has_the_same_posterior(name, monkeypatch):
    model = CASES[name]()
    rotated = model.fit(engine="gibbs", draws=8, rng=1)
    monkeypatch.setattr(coefficients, "MOST_ROTATED", 0)
    assert not model.fit(engine="gibbs", draws=8, rng=1).covariances().equals(rotated.covariances())
    fit = model.fit(engine="gibbs", rng=1)
    assert fit.converged
    assert excess([scores_against_dense(model, fit.draws)]) < 1
    fit.verify(rng=1, false_alarm=FALSE_ALARM).require()

"""How far conclusions move between priors."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mmanova_ppl as mm

FORMULA = "y1 + y2 + y3 ~ alpha"


@pytest.fixture(scope="module")
def table():
    return mm.simulate_one_way(2, 8, 20, rng=1)


@pytest.fixture(scope="module")
def study(table):
    priors = {"default": None, "large": {"alpha": mm.InverseWishart(scale=400, df=20)}}
    return mm.prior_sensitivity(FORMULA, table, priors, draws=1000, rng=1)


@pytest.mark.filterwarnings("ignore:.*inflates")
def test_the_tables_are_those_of_separate_fits(study):
    traces = [
        fit.criterion("trace").sel(batch="alpha").values.ravel() for fit in study.fits.values()
    ]
    expected = [*np.median(traces, axis=1), stats.ks_2samp(*traces).statistic]
    np.testing.assert_allclose(study.table.loc["super", "alpha"], expected)
    chances = [fit.compare("residual", "alpha", population="super") for fit in study.fits.values()]
    found = study.comparisons.loc["super", "residual", "alpha"]
    np.testing.assert_allclose(found, [*chances, np.ptp(chances)])


def test_a_strong_prior_overturns_only_the_superpopulation(study):
    text = " ".join(str(study).split())
    assert "changes: `residual` under `default`, `alpha` under `large`" in text
    assert "finite population, `residual` has the largest median under every prior" in text
    assert len(study.plot(ax=Figure()).get_yticklabels()) == 2


def test_a_fit_that_failed_is_named(study):
    fit = study.fits["large"]
    failed = {**study.fits, "large": replace(fit, draws=replace(fit.draws, converged=False))}
    assert "NOT CONVERGED under `large`" in str(replace(study, fits=failed))


def test_singular_batches_and_lone_residuals_print():
    table = mm.simulate_one_way(1, 3, 5, rng=1)
    priors = {"a": None, "b": {"residual": mm.InverseWishart(1, 5)}}
    options = {"criterion": "determinant", "draws": 400, "rng": 1}
    assert "singular (rank 2 of 3)" in str(mm.prior_sensitivity(FORMULA, table, priors, **options))
    assert "residual" in str(mm.prior_sensitivity("y1 ~ y2", table, priors, **options))


@pytest.mark.parametrize(
    ("priors", "message"),
    [({"one": None}, "two or more"), ({"a": None, "b": "vague"}, "Under the prior `b`")],
)
def test_bad_priors_are_named(table, priors, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.prior_sensitivity(FORMULA, table, priors, draws=10)


@pytest.mark.parametrize("order", [1, -1])
def test_a_batch_that_only_one_prior_has_is_left_out_with_a_note(table, order):
    priors = dict([("flat", None), ("own", {"Intercept": mm.InverseWishart(1, 5)})][::order])
    study = mm.prior_sensitivity(FORMULA, table, priors, draws=100, rng=1)
    assert "not being a batch under every prior: `Intercept`" in str(study)
    assert "Intercept" not in study.table.loc["super"].index

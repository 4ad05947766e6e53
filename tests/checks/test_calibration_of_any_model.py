import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import mmanova_ppl as mm
from mmanova_ppl.checks.calibration.any_model import Simulator
from mmanova_ppl.checks.calibration.tally import LIKELIHOOD
from support import FALSE_ALARM
from validation.textbook import ordered_means, regression

MODEL = regression.model()
OPTIONS = {"rng": 1, "false_alarm": FALSE_ALARM, "replicates": 100}


def conjugate(observed, rng):
    return regression.sample(rng, 199, y=observed["y"])


def failing(check):
    return {key[1] or key[2] for key in check.table.query("excess > 1").index}


def test_a_right_sampler_is_calibrated_in_the_user_s_quantities_too():
    residual = {"residual": lambda point: (point["y"] - regression.X @ point["beta"])[:2]}
    check = mm.calibrate(MODEL, sampler=conjugate, quantities=residual, **OPTIONS)
    assert check and check.engine == "conjugate"
    assert set(check.ranks.columns.unique(1)) == {
        *("", "variance", "beta[0]", "beta[1]", "beta[2]", "residual[0]", "residual[1]")
    }


def test_only_functions_of_the_data_catch_a_sampler_that_ignores_them():
    def prior(observed, rng):
        variance = regression.SCALE / rng.gamma(regression.SHAPE, size=199)
        beta = rng.normal(size=(199, 3)) * np.sqrt(variance / regression.PRECISION)[:, None]
        return {"variance": variance, "beta": beta}

    miss = {"miss": lambda point: abs(point["y"].mean() - point["beta"][0])}
    check = mm.calibrate(MODEL, sampler=prior, quantities=miss, **OPTIONS)
    assert not check and failing(check) == {LIKELIHOOD, "miss"}


def test_the_likelihood_is_that_of_the_simulated_data_and_the_model_is_left_alone():
    simulator = pickle.loads(pickle.dumps(Simulator(MODEL)))
    truth, observed = simulator.simulate(np.random.default_rng(1))
    expected = stats.norm(regression.X @ truth["beta"], truth["variance"] ** 0.5)
    found = simulator.log_likelihood({k: v[None] for k, v in truth.items()}, observed)
    assert found == pytest.approx(expected.logpdf(observed["y"]).sum())
    np.testing.assert_array_equal(MODEL.rvs_to_values[MODEL["y"]].data, regression.Y)


def test_a_discrete_model_with_data_containers():
    with pm.Model() as model:
        count = pm.Poisson("count", pm.Data("rate", 6.0))
        pm.Binomial("seen", count, 0.5, observed=pm.Data("data", 3))

    def sampler(rate):
        return lambda observed, rng: {"count": observed["seen"] + rng.poisson(rate, 200)}

    assert mm.calibrate(model, sampler=sampler(3.0), **OPTIONS)
    assert "count" in failing(mm.calibrate(model, sampler=sampler(5.0), **OPTIONS))


def test_it_resumes_on_any_executor(tmp_path):
    options = OPTIONS | {"sampler": conjugate, "replicates": 5}
    mm.calibrate(MODEL, checkpoint=tmp_path, **options | {"replicates": 2})
    with ThreadPoolExecutor(2) as pool:
        resumed = mm.calibrate(regression.model(), checkpoint=tmp_path, executor=pool, **options)
    assert len(list(tmp_path.iterdir())) == 1
    pd.testing.assert_frame_equal(resumed.ranks, mm.calibrate(MODEL, **options).ranks)


def test_by_default_nuts_fits_the_simulated_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", 0, 100), 1, observed=np.zeros(3))
    check = mm.calibrate(model, replicates=3, draws=200, rng=1)
    # A fit to the model's own zeros would put every truth at an end.
    assert check.engine == "NUTS" and check.ranks.isin([0, 199]).mean().max() < 0.5


def flat():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=0.0)
    return model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": flat()}, "`mean` has a flat one"),
        ({"model": ordered_means.model()}, "would ignore the potential `order`"),
        ({"model": "y ~ x"}, "takes a PyMC model"),
        ({"engine": "gibbs"}, "give `sampler`"),
        ({"sampler": "nuts"}, "must be a function"),
        ({"sampler": lambda observed, rng: {"beta": np.ones((200, 3))}}, "lacks `variance`"),
        ({"sampler": lambda observed, rng: regression.sample(rng, 50)}, "returned 50 draws"),
        ({"quantities": {"q": lambda point: np.nan}}, "NaN for the value of `q`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.calibrate(**{"model": MODEL, "sampler": conjugate} | OPTIONS | options)

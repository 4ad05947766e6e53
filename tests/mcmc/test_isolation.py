"""A fit leaves the user's process as it found it, and prints nothing that is not its own."""

import logging
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest

import mmanova_ppl as mm
from mmanova_ppl.mcmc.uncompiled import no_compiler
from mmanova_ppl.support.isolation import in_background, silenced
from support import real_table

MODEL = mm.Model("Yield ~ Batch", real_table("dyestuff.csv").iloc[1:])
ROUTES = [{}, {"engine": "pymc"}]


def settings():
    config, logger = pytensor.config, logging.getLogger("pymc")
    return config.mode, config.cxx, config.floatX, logger.level, list(warnings.filters)


@pytest.mark.parametrize("options", ROUTES)
def test_a_fit_adds_nothing_to_the_users_model(options):
    with pm.Model(name="mine") as mine:
        pm.Normal("covariance")
        assert MODEL.fit(draws=40, rng=1, **options).engine == "pymc"
        assert "covariance" in MODEL.to_pymc().named_vars
        assert pm.modelcontext(None) is mine
    assert list(mine.named_vars) == ["mine::covariance"] and not mine.coords


def test_threads_that_overlap_leave_the_settings_as_they_were():
    before, inside, first_left = settings(), threading.Event(), threading.Event()

    def second():
        with no_compiler():
            inside.set()
            first_left.wait(5)

    with ThreadPoolExecutor(1) as pool:
        with no_compiler():
            pool.submit(second)
            assert not inside.wait(0.05)
        first_left.set()
    assert inside.is_set() and settings() == before


@pytest.mark.slow
def test_fits_on_threads_give_the_draws_of_fits_alone():
    def fit(options):
        return MODEL.fit(draws=40, rng=1, **options).covariances().values

    alone = list(map(fit, ROUTES))
    before = settings()
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(fit, 2 * ROUTES)), 2 * alone)
    assert settings() == before


def test_work_in_the_background_never_waits_for_its_own_caller():
    def work():
        with no_compiler():
            return threading.get_ident()

    assert in_background(work).result(5) != threading.get_ident()
    with no_compiler():
        assert in_background(work).result(5) == threading.get_ident()


def test_silence_is_one_threads():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        with silenced():
            warnings.warn("ours", stacklevel=1)
            in_background(lambda: warnings.warn("theirs", stacklevel=1)).result()
        warnings.warn("later", stacklevel=1)
    assert [str(each.message) for each in heard] == ["theirs", "later"]


@pytest.mark.parametrize("options", ROUTES)
def test_single_precision_changes_no_draw(options):
    with pytensor.config.change_flags(floatX="float32"):
        fit = MODEL.fit(draws=40, rng=1, **options)
        assert pytensor.config.floatX == "float32"
    double = MODEL.fit(draws=40, rng=1, **options)
    assert fit.notes == double.notes
    np.testing.assert_array_equal(fit.covariances(), double.covariances())


def test_a_users_model_in_single_precision_is_sampled_on_the_tape():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=[0.5, 1.5, 1.0, 0.0, 2.0])
        posterior = mm.sample(model, draws=40, rng=1).posterior
    assert (posterior.attrs["backend"], posterior["mu"].dtype) == ("tape", "float32")


FRESH = """
import os, warnings
import mmanova_ppl as mm

before = dict(os.environ)
model = mm.Model("tas ~ model", mm.simulate_climate(rng=1).iloc[1:])
fits = [model.fit(draws=40, rng=1, engine=engine) for engine in ("auto", "pymc")]
assert [fit.engine for fit in fits] == ["pymc", "pymc"]
assert all(os.environ.get(name) == before.get(name) for name in ("HOME", "PYTENSOR_FLAGS"))

import pytensor
# PyTensor works this out once, when it is first read, and finds none without a compiler.
assert not hasattr(type(pytensor.config).blas__ldflags, "val")
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="moves the home folder")
@pytest.mark.parametrize("home", ["new", "file/unusable"])
def test_a_first_fit_is_silent_without_a_compiler_or_a_home(tmp_path, home):
    (tmp_path / "new").mkdir()
    (tmp_path / "file").touch()
    own = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    own |= {"HOME": str(tmp_path / home), "PATH": str(tmp_path), "PYTENSOR_FLAGS": "floatX=float32"}
    done = subprocess.run([sys.executable, "-c", FRESH], env=own, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")

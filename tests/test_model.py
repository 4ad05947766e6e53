"""Options, priors and notes, as `Model` and `fit` take and give them."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pytest
from layouts import crossing, layout, with_responses

import mmanova_ppl as mm
from support import real_table

SOILS = "pH + N + Dens + P + Ca + Mg + K + Na + Conduc ~ C(Block) + Contour*Depth"


@pytest.fixture(scope="module")
def table():
    return layout("crossed")[1]


def test_every_public_name_imports():
    assert all(callable(getattr(mm, name)) for name in mm.__all__)


def test_the_closed_form_imports_no_heavy_package():
    program = (
        "import sys, mmanova_ppl as mm;"
        "fit = mm.fit('tas + pr ~ model + scenario', mm.simulate_climate(rng=1), rng=1);"
        "str(fit), fit.summary(), fit.tree;"
        "print(*(set(sys.modules) & {'pymc', 'pytensor', 'arviz', 'numba', 'matplotlib'}))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert done.stdout.strip() == b""


def test_draws_that_would_not_fit_in_memory_are_refused(table, monkeypatch):
    monkeypatch.setenv("MMANOVA_MEMORY_GB", "0.1")
    with pytest.raises(mm.MmanovaError, match=r"GB.*at most"):
        mm.fit("y0 + y1 ~ a", table, draws=10**6)


def test_a_model_is_immutable_and_can_go_to_another_process(table):
    model = mm.Model("y0 + y1 ~ a", table)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.design = None
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(*(each.fit(rng=1).covariances() for each in (model, copy)))


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1)])
def test_the_recorded_seed_repeats_a_fit(table, rng):
    first = mm.fit("y0 ~ a", table, rng=rng, draws=101)
    again = mm.fit("y0 ~ a", table, rng=first.settings["seed"], draws=101)
    assert first.criterion("trace").shape == (1, 101, 2)
    np.testing.assert_array_equal(first.covariances(), again.covariances())


def test_too_few_levels_get_the_fewest_pseudo_levels():
    model = mm.Model(". ~ Species", real_table("iris.csv"))
    prior = model.priors["Species"]
    assert (prior.df, prior.automatic) == (2, True)
    np.testing.assert_allclose(prior.scale, 2 * model.design.residual_scatter / 147 / 50)
    assert any("Too few levels" in note and "`Species`" in note for note in model.notes)


def test_soils_simply_works():
    fit = mm.fit(SOILS, real_table("soils.csv"), rng=1)
    assert fit.converged
    assert np.isfinite(fit.criterion("log_determinant")).all()
    assert "singular (rank 2 of 9)" in " ".join(fit.summary().attrs["notes"])


def test_a_residual_with_too_few_rows_needs_a_prior():
    table = with_responses(crossing(a=3, copy=2), 4, seed=1)
    with pytest.raises(mm.MmanovaError, match=r"3 degrees of freedom.*proper prior.*correlation="):
        mm.Model(". ~ a", table)
    fit = mm.fit(". ~ a", table, priors={"residual": mm.InverseWishart(1, 5)}, rng=1)
    assert np.isfinite(fit.criterion("log_determinant")).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"priors": {"aa": "default"}}, "no term `aa`"),
        ({"priors": "calibrate"}, "Did you mean `calibrated`"),
        ({"priors": mm.InverseWishart([1, 2, 3])}, "one for each of `y0` and `y1`"),
        ({"priors": mm.InverseWishart([[1, 2], [2, 1]])}, "not positive semidefinite"),
        ({"priors": mm.InverseWishart([[1, 0.1], [0.2, 1]])}, "not symmetric"),
        ({"priors": mm.InverseWishart(df=-2)}, "improper.*df > -2"),
        ({"priors": mm.HalfT(scale=0)}, "must be positive"),
        ({"priors": mm.Normal()}, "cannot be Normal"),
        ({"priors": {"Intercept": mm.HalfT()}}, "has one level"),
        ({"priors": {"a": mm.HalfT()}, "fixed": "a"}, "`a` is fixed"),
        ({"priors": mm.HalfT(), "engine": "analytic"}, "`a` has a HalfT prior"),
        (
            {"priors": mm.HalfT(), "correlation": np.eye(2)},
            "Take `a` and `residual` out of `priors`",
        ),
        ({"draws": 0}, "`draws` is less than 1"),
        ({"draws": 10**10}, "over the limit of 10,000,000"),
        ({"rng": "seed"}, "The seed is 'seed'"),
        ({"engine": "stan"}, "`engine` cannot be 'stan'"),
        ({"engine": "pymc", "posterior": "sequential"}, "belong to the closed form"),
        ({"seed": 1}, "`rng`"),
    ],
)
def test_a_bad_option_names_its_cause(table, options, message):
    with pytest.raises(mm.MmanovaError, match=message):
        mm.fit("y0 + y1 ~ a", table, **options)

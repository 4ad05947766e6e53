"""The tape gives a model's density and outputs as PyMC does, or declines."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.mcmc import nuts
from mmanova_ppl.mcmc.bases import halving_contrasts
from mmanova_ppl.mcmc.settings import Settings
from mmanova_ppl.mcmc.tape import Unrecordable, kernel, scalars, steps
from mmanova_ppl.mcmc.tape.compiler import compile_model
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.tape.recorder import Recorder
from mmanova_ppl.support.diagnostics import ess_bulk

quick = settings(derandomize=True, deadline=None, max_examples=25)
pytestmark = pytest.mark.usefixtures("without_compiler")


def test_a_diagonal_matrix_costs_only_its_diagonal():
    x = pt.tensor(shape=(30,))
    record, matrix = Recorder({x: (30,)}), pt.diag(pt.exp(x))
    (total,) = record([pt.linalg.cholesky(matrix @ matrix).sum()])
    assert record.tape.density(total.slots).n_products < 10 * 30


def test_a_parameter_out_of_range_has_no_density():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("scale", 1, initval=1), observed=[0.3])
        pm.Uniform("bounded", 0, 2, default_transform=None)
        pm.MvNormal(
            "z", np.zeros(2), pt.eye(2)[0, 1].set(0.0) * (3 - model["scale"]), observed=[0, 1]
        )
    density = Evaluator(compile_model(model, model.initial_point(), []).density)
    assert np.isfinite(density(np.array([1.0, 1.0]))[0])
    for point in [-1.0, 1.0], [1.0, 2.5], [4.0, 1.0]:
        assert not np.isfinite(density(np.array(point))[0])


def regression(rows):
    rng = np.random.default_rng(1)
    group, x, weights = rng.integers(3, size=rows), rng.normal(size=rows), rng.uniform(1, 2, rows)
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
        mean = pm.Normal("a", 1e6, shape=(3, 2))[group] + x[:, None] * pm.Normal("b", shape=2) + 3
        covariance = root @ root.T / weights[:, None, None]
        pm.MvNormal("y", mean, covariance, observed=1e6 + rng.normal(size=(rows, 2)))
    return model


def test_cross_products_give_the_same_likelihood_at_a_cost_that_ignores_the_rows():
    model = regression(300)
    summed, by_row = (compile_model(model, model.initial_point(), [], way) for way in (True, False))
    assert summed.density.n_products < 400 < by_row.density.n_products / 10
    point = summed.start + np.random.default_rng(2).normal(size=len(summed.start))
    for ours, plain in zip(
        *(Evaluator(each.density)(point) for each in (summed, by_row)), strict=True
    ):
        np.testing.assert_allclose(ours, plain, rtol=1e-8)


def test_a_wrong_tape_is_caught_before_it_is_used(monkeypatch):
    model = regression(10)
    monkeypatch.setitem(scalars.RULES, "Sub", lambda a, b: (a - b) * 1.0001)
    with pytest.raises(Unrecordable, match="where PyMC gave"):
        compile_model(model, model.initial_point(), [])


def test_a_wrong_output_is_caught_too(monkeypatch):
    with pm.Model() as model:
        bent = pm.Deterministic("bent", pt.tanh(pm.Normal("x")))
    compile_model(model, model.initial_point(), [bent])
    monkeypatch.setitem(scalars.RULES, "Tanh", lambda x: x)
    with pytest.raises(Unrecordable, match="value of `bent` is not PyMC's"):
        compile_model(model, model.initial_point(), [bent])


def sampled(model, start=3.0):
    settings, rng = Settings(tune=200, target_accept=0.8), np.random.default_rng(1)
    variables, start = model.free_RVs + model.deterministics, {"a": np.array(start)}
    return nuts._on_tape(model, variables, 500, settings, rng, False, start).values


def polynomial():
    """The likelihood is even in `a`, and the start is where its powers are positive."""
    with pm.Model() as model:
        powers = pm.Normal("a") ** np.arange(3)
        pm.Normal("y", powers @ np.array([1.0, 0.0, 1.0]), 2, observed=1.5)
    return model


def test_powers_of_a_negative_parameter_keep_their_share_of_the_posterior():
    negative = sampled(polynomial())["a"] < 0
    assert abs(negative.mean() - 0.5) < 4 * 0.5 / np.sqrt(ess_bulk(1.0 * negative[..., None])[0])


def test_a_tape_that_cuts_off_part_of_the_posterior_is_caught_after_sampling(monkeypatch):
    def by_logs(base, exponent):
        return (base.apply(kernel.LOG) * exponent).apply(kernel.EXP)

    monkeypatch.setitem(scalars.RULES, "Pow", by_logs)
    with pm.Model() as model:
        a = pm.Flat("a")
        pm.Potential("density", -a * a / 2 - (a ** np.arange(3)).sum() / 10)
    compile_model(model, {"a": np.array(3.0)}, [])
    with pytest.raises(Unrecordable, match="no density where PyMC gave"):
        sampled(model)


@pytest.mark.parametrize(
    ("kind", "message"), [(pm.Potential, "where PyMC gave"), (pm.Deterministic, "value of `size`")]
)
def test_so_is_one_that_is_wrong_only_where_the_draws_fall(monkeypatch, kind, message):
    monkeypatch.setitem(scalars.RULES, "Abs", lambda x: x)
    with pm.Model() as model:
        kind("size", abs(pm.Normal("a", -5)))
    compile_model(model, {"a": np.array(3.0)}, model.deterministics)
    with pytest.raises(Unrecordable, match=message):
        sampled(model)


def test_a_wall_that_the_model_really_has_is_no_fault():
    with pm.Model() as model:
        pm.Exponential("a", 1, default_transform=None)
    assert 0 < sampled(model)["a"].min() < 0.1


def test_an_unknown_function_or_too_long_a_graph_is_declined(monkeypatch):
    with pm.Model() as model:
        pm.Potential("wave", pt.sin(pm.Normal("x")))
    with pytest.raises(Unrecordable, match="applies `sin`"):
        compile_model(model, model.initial_point(), [])
    monkeypatch.setattr(steps, "MOST_PRODUCTS", 50)
    with pytest.raises(Unrecordable, match="over 50 multiplications"):
        compile_model(model := regression(10), model.initial_point(), [])


@quick
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=2, max_size=40))
def test_halving_contrasts_are_orthonormal_and_sum_to_zero(counts):
    basis = halving_contrasts(np.array(counts).T).toarray()
    assert basis.shape == (len(counts), len(counts) - 1)
    np.testing.assert_allclose(basis @ basis.T, np.eye(len(counts)) - 1 / len(counts), atol=1e-12)

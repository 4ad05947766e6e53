"""The tape gives PyTensor's values and gradients, or declines."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmanova_ppl.mcmc.bases import halving_contrasts
from mmanova_ppl.mcmc.tape import scalars, steps
from mmanova_ppl.mcmc.tape.compiler import compile_model
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.tape.recorder import Recorder
from mmanova_ppl.mcmc.tape.steps import Unrecordable
from mmanova_ppl.mcmc.uncompiled import interpreted

quick = settings(derandomize=True, deadline=None, max_examples=25)
pytestmark = pytest.mark.usefixtures("without_compiler")


def definite(x):
    return x @ x.mT + np.eye(3)


GRAPHS = {
    "arithmetic": lambda x: (2 - x) / (3 + x**2) * -x[0] + 1 / (5 + x) + 2.1**x,
    "powers": lambda x: (x**2 + 1) ** 1.5 + (x**2 + 1) ** -0.5 + x**3 + (x**2 + 1) ** x,
    "functions": lambda x: pt.sigmoid(x) + pt.tanh(x) * pt.log1p(x**2) + pt.softplus(x) + abs(x),
    "gammaln": lambda x: pt.gammaln(pt.exp(2 * x)) + pt.gammaln(x),
    "switch": lambda x: pt.switch((x > 0) & (x[0] <= 0.5) | ~(x < 1), pt.exp(x), x**2),
    "extremes": lambda x: pt.clip(x, -0.3, 0.4) + x.max(axis=1, keepdims=True) * x.prod(axis=0),
    "cumulative": lambda x: x.cumsum(axis=1) * x.cumprod(axis=2),
    "moves": lambda x: pt.concatenate([x[::-1, [0, 2, 2]], np.ones((1, 3, 3))]).mT.ravel()[2:],
    "increments": lambda x: x[[0, 0, 1], 1:].inc(x[0, :2] ** 2)[:, 0].set(7.0)[1].inc(x[0]),
    "rows": lambda x: pt.zeros((4, 3))[np.array([3, 3, 1])].inc(x[0] * 2.5),
    "diagonals": lambda x: (
        pt.diag(x[0, 0]) + pt.diagonal(x[1]) + pt.linalg.kron(x[0], x[1])[:3, :3]
    ),
    "cholesky": lambda x: (
        pt.linalg.cholesky(definite(x)) @ pt.linalg.cholesky(definite(x[0]), lower=False)
    ),
    "triangles": lambda x: pt.linalg.solve_triangular(definite(x) * np.tri(3).T, x[0, 0], b_ndim=1),
    "solve": lambda x: pt.linalg.solve(definite(x), x) + pt.linalg.inv(definite(x[0])),
    "determinant": lambda x: pt.linalg.slogdet(definite(x))[1] + pt.linalg.det(definite(x)),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_gives_pytensors_value_and_gradient(name):
    x, rng = pt.tensor(shape=(2, 3, 3)), np.random.default_rng(1)
    total = pt.exp(GRAPHS[name](x) / 50).ravel()
    total = (total * pt.arange(total.shape[0])).sum()
    record = Recorder({x: (2, 3, 3)})
    ours = Evaluator(record.tape.density(record([total])[0].slots))
    theirs = interpreted([x], [total, pytensor.grad(total, x)])
    for point in rng.normal(size=(3, 2, 3, 3)):
        for found, expected in zip(ours(point.ravel()), theirs(point), strict=True):
            np.testing.assert_allclose(found, expected.ravel(), rtol=1e-8, atol=1e-10)


def test_a_diagonal_matrix_costs_only_its_diagonal():
    x = pt.tensor(shape=(30,))
    record, matrix = Recorder({x: (30,)}), pt.diag(pt.exp(x))
    (total,) = record([pt.linalg.cholesky(matrix @ matrix).sum()])
    assert len(record.tape.density(total.slots).steps[-1]) < 10 * 30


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
    assert len(summed.density.steps[-1]) < 400 < len(by_row.density.steps[-1]) / 10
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

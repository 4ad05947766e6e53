"""Every rule of the tape gives PyTensor's values and gradients, whatever the signs and shapes."""

from functools import partial
from itertools import product

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.ops import deep_copy_op, view_op
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.math import Min
from pytensor.tensor.reshape import join_dims, split_dims
from pytensor.tensor.shape import Shape_i, SpecifyShape
from pytensor.tensor.subtensor import advanced_inc_subtensor1, advanced_subtensor1

from mmanova_ppl.mcmc.tape import operations, scalars
from mmanova_ppl.mcmc.tape.program import Evaluator
from mmanova_ppl.mcmc.tape.recorder import Recorder
from mmanova_ppl.mcmc.tape.traced import as_traced
from mmanova_ppl.mcmc.uncompiled import interpreted

pytestmark = pytest.mark.usefixtures("without_compiler")
few = settings(derandomize=True, deadline=None, max_examples=6, phases=[Phase.generate])
seeds = st.integers(0, 2**32).map(np.random.default_rng)
ROUND = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4])
la = pt.linalg


def awkward(rng, shape):
    """Half the entries are round numbers, so zeros, ties and whole powers are common."""
    return np.where(rng.random(shape) < 0.5, rng.choice(ROUND, shape), rng.normal(0, 2, shape))


class Both:
    """A graph of some arrays, on the tape and in PyTensor. The others are constants in it."""

    def __init__(self, graph, arrays, free, gradient=True, slopes_of=None):
        inputs = [
            pt.tensor(shape=np.shape(each)) if is_free else pt.constant(each, dtype="float64")
            for each, is_free in zip(arrays, free, strict=True)
        ]
        self.free, output = free, graph(*inputs)
        variables = [each for each, is_free in zip(inputs, free, strict=True) if is_free]
        record = Recorder({each: each.type.shape for each in variables})
        found = as_traced(record.tape, record([output])[0])
        self.value = Evaluator(record.tape.function([found.slots]))
        weights = np.random.default_rng(0).normal(size=found.shape)
        self.density = Evaluator(record.tape.density((found * weights).sum().slots))
        slopes = []
        if gradient:
            unused = {"disconnected_inputs": "ignore", "null_gradients": "return"}
            total = ((slopes_of(*inputs) if slopes_of else output) * weights).sum()
            slopes = pytensor.grad(total, variables, **unused)
        self.theirs = interpreted(variables, [output, *slopes])

    def compare(self, arrays):
        """Returns how many entries of the gradient PyTensor gave, which were all compared."""
        point = [each for each, is_free in zip(arrays, self.free, strict=True) if is_free]
        with np.errstate(all="ignore"):
            value, *slopes = self.theirs(*point)
        flat = np.concatenate(point, axis=None)
        (found,) = self.value.outputs(flat)
        assert found.shape == value.shape
        np.testing.assert_allclose(found, value.astype(float), rtol=1e-9, atol=1e-10)
        if not slopes:
            return 0
        slopes = np.concatenate(slopes, axis=None)
        finite = np.isfinite(slopes)
        np.testing.assert_allclose(self.density(flat)[1][finite], slopes[finite], 1e-7, 1e-8)
        return finite.sum()


def choices(count):
    """Which arguments are parameters."""
    return [each for each in product([True, False], repeat=count) if any(each)]


def clip(x, low, width):
    """With its bounds the wrong way round, PyTensor's gradient is not that of its own value."""
    return pt.clip(x, low, low + 1.1 * abs(width) + 0.01)


UNARY = {
    "Identity": pt.identity,
    "Neg": pt.neg,
    "Reciprocal": pt.reciprocal,
    "Sqr": pt.sqr,
    "Sqrt": pt.sqrt,
    "Exp": pt.exp,
    "Log": pt.log,
    "Log1p": pt.log1p,
    "Softplus": pt.softplus,
    "GammaLn": lambda x: pt.gammaln(pt.switch(x < -1e9, np.nan, x)),  # SciPy's is not C's there.
    "Sigmoid": pt.sigmoid,
    "Tanh": pt.tanh,
    "Sign": pt.sign,
    "Abs": pt.abs,
    "IsNan": pt.isnan,
    "IsInf": pt.isinf,
    "Invert": lambda x: ~(x > 0),
    "Cast": lambda x: x.astype(bool).astype("int8").astype(float) * x,
}
BINARY = {
    "Sub": pt.sub,
    "TrueDiv": pt.true_div,
    "Pow": pt.pow,
    "Second": pt.second,
    "Maximum": pt.maximum,
    "Minimum": pt.minimum,
    "GT": pt.gt,
    "LT": pt.lt,
    "GE": pt.ge,
    "LE": pt.le,
    "EQ": pt.eq,
    "NEQ": pt.neq,
    "AND": lambda a, b: (a > 0) & (b < 1),
    "OR": lambda a, b: (a > 0) | (b < 1),
}
TERNARY = {"Add": pt.add, "Mul": pt.mul, "Switch": pt.switch, "Clip": clip}
SCALARS = UNARY | BINARY | TERNARY
ARITY = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | dict.fromkeys(TERNARY, 3)
# At a tie these have no slope, and any share of it between the arguments is as good.
KINKED = {"Maximum", "Minimum", "Clip"}


@pytest.mark.parametrize("name", SCALARS)
def test_a_function_of_numbers_at_every_sign_and_size(name):
    values = [*ROUND, -2.3, 0.7, 1e-9, -40.5, 40.5] if ARITY[name] < 3 else [-2, 0, 0.7, 1]
    grid = list(np.array(list(product(values, repeat=ARITY[name]))).T)
    if name == "TrueDiv":  # See the test of a constant zero.
        grid = [each[np.any(grid, axis=0)] for each in grid]
    untied = [each[np.diff(np.sort(grid, axis=0), axis=0).all(axis=0)] for each in grid]
    for free in choices(ARITY[name]):
        if name in KINKED:
            Both(SCALARS[name], grid, free, gradient=False).compare(grid)
        smooth = untied if name in KINKED else grid
        assert Both(SCALARS[name], smooth, free).compare(smooth) >= len(smooth[0]) / 3


@pytest.mark.parametrize("name", SCALARS)
def test_a_function_of_parameters_that_are_not_finite(name):
    values = [-np.inf, -1.5, 0, 1, 2.5, np.inf, np.nan]
    grid = list(np.array(list(product(values, repeat=ARITY[name]))).T)
    Both(SCALARS[name], grid, [True] * len(grid), gradient=False).compare(grid)


@pytest.mark.parametrize("name", BINARY | TERNARY)
@few
@given(data=st.data(), rng=seeds)
def test_a_function_of_numbers_broadcasts(name, data, rng):
    shapes = mutually_broadcastable_shapes(num_shapes=ARITY[name], max_dims=3, max_side=3)
    draw = rng.normal if name in KINKED else lambda size: awkward(rng, size)
    arrays = [draw(size=shape) for shape in data.draw(shapes).input_shapes]
    Both(SCALARS[name], arrays, data.draw(st.sampled_from(choices(len(arrays))))).compare(arrays)


@pytest.mark.parametrize("power", [-4, -3, -1, -0.5, 0, 0.5, 1, 2, 3, 5, 33, 1.5, np.arange(3)])
def test_a_known_power_of_any_base(power):
    base = [ROUND[:, None]]
    assert Both(lambda x: x**power, base, [True]).compare(base) >= 5


def test_a_constant_zero_times_anything_is_zero():
    both = Both(lambda x: 0 * pt.log(x) + 0 / x, [np.zeros(2)], [True])
    assert both.value.outputs(np.array([-1.0, 0.0]))[0].tolist() == [0, 0]


def split(x):
    first, second = pt.split(x, [1, 2], n_splits=2, axis=1)
    return first * second


# Each is of two arrays of shape (2, 3, 3).
ARRAYS = {
    "sums": lambda x, y: x.sum(axis=(0, 2)) * y.sum() + (x * y).sum(axis=-1) + x[:0].sum(),
    "means": lambda x, y: x.mean(axis=1) * y.var(axis=2),
    "products": lambda x, y: x.prod(axis=0) + (x + y).prod(axis=(1, 2))[:, None, None],
    "truths": lambda x, y: (x > -1).all(axis=0) * y + (y > 2).any(axis=(0, 1)) * x + (x > 0).sum(),
    "running": lambda x, y: (x.cumsum(axis=1) * y.cumsum(axis=-1)).ravel() + (x * y).cumsum(),
    "slices": lambda x, y: x[::-1, 1:, -1] * y[0, None, :2, 0] + x.dimshuffle(2, 0, 1)[1, :, :2],
    "picks": lambda x, y: x[:, [0, 2, 2], [-1, 0, 0]] * y[np.array([1, 1])][..., 0],
    "masks": lambda x, y: (x * y)[:, np.tri(3, dtype=bool)],
    "shapes": lambda x, y: x.reshape((3, -1)) * y.reshape((y.shape[1], 6)) + x.shape.prod(),
    "joins": lambda x, y: pt.concatenate([x, np.ones((2, 1, 3), int), y], axis=-2),
    "stacks": lambda x, y: pt.stack([x[0, 0, 0], 2, y[1, 2, 0]]) * pt.stack([x, y], axis=1),
    "splits": lambda x, y: split(x * y),
    "repeats": lambda x, y: pt.repeat(x, [2, 0, 1], axis=1) * pt.tile(y[0, 0], (2, 3, 1)),
    "fills": lambda x, y: pt.alloc(x[0, 0], 2, 3, 3) * pt.broadcast_to(y[:, :1], (2, 3, 3)),
    "diagonals": lambda x, y: pt.diag(x[0, 0]) + pt.diagonal(y, 1, 1, 2).sum() + pt.tril(x * y),
    "sets": lambda x, y: x[:, 0].set(y[0, 1])[[1, 0], 2].set(y[:, 2])[0, 1, 1].set(7),
    "adds": lambda x, y: x[[0, 0, 1], 1:].inc(y[0, :2])[1].inc(y[0])[np.array([1, 1])].inc(y),
    "adds to zeros": lambda x, y: pt.zeros((4, 3))[np.array([3, -1, 1])].inc(x[0] * y[1, 0]),
    "copies": lambda x, y: view_op(x) * pt.specify_shape(y[: y.shape[0]], (2, 3, 3)),
    "rows": lambda x, y: advanced_inc_subtensor1(x, advanced_subtensor1(y, [1, 1, 0]), [0, 0, 1]),
    "scalars": lambda x, y: pt.tensor_from_scalar(pt.scalar_from_tensor((x * y).sum())),
    "checks": lambda x, y: check_parameters(x * y, x < 99, y < 99),
    "matrix products": lambda x, y: x @ y[0] + x @ x.mT + pt.dot(x[0], y[0, 0]) + x[0, 0] @ y[1, 1],
    "other products": lambda x, y: la.kron(x[0], y[1])[:3, :3] + pt.tensordot(x, y, [[0, 1]] * 2),
}
# These have no slope at a tie, or PyTensor's divides by an entry.
UNTIED = {
    "extremes": lambda x, y: x.max(axis=1) * y.min(axis=-1) + (x * y).max(),
    "running products": lambda x, y: x.cumprod(axis=2) * y.cumprod(axis=0),
}


@pytest.mark.parametrize("name", ARRAYS | UNTIED)
def test_an_operation_on_arrays(name):
    rng, graph, shape = np.random.default_rng(1), (ARRAYS | UNTIED)[name], (2, 2, 3, 3)
    constants = awkward(rng, shape) if name in ARRAYS else rng.normal(size=shape)
    for free in choices(2):
        both = Both(graph, constants, free)

        @few
        @given(seeds)
        def at_any_point(rng):
            smooth = rng.normal(size=shape)
            assert both.compare(awkward(rng, shape) if name in ARRAYS else smooth)  # noqa: B023

        at_any_point()
    if name in UNTIED:
        Both(graph, constants, [True, True], gradient=False).compare(awkward(rng, shape))


# Operations that rewrites and PyMC put into graphs, each with its plain equivalent.
INNER = {
    "Min": (Min((1,)), lambda x: x.min(axis=1)),
    "CAReduce": (CAReduce(ps.mul, axis=(0, 2)), lambda x: x.prod(axis=(0, 2))),
    "DeepCopyOp": (deep_copy_op, pt.identity),
    "SpecifyShape": (lambda x: SpecifyShape()(x, 2, 3, 3), pt.identity),
    "Shape_i": (lambda x: x * Shape_i(1)(x), lambda x: x * 3),
    "JoinDims": (lambda x: join_dims(x, 1, 2), lambda x: x.reshape((2, 9))),
    "SplitDims": (lambda x: split_dims(x.ravel(), (9, 2), 0), lambda x: x.reshape((9, 2))),
    "Cast": (
        lambda x: x * ps.cast(pt.scalar_from_tensor(x.sum() > 0), "float64"),
        lambda x: x * (x.sum() > 0),
    ),
}


@pytest.mark.parametrize("name", INNER)
def test_an_inner_operation(name):
    graph, plain = INNER[name]
    points = np.random.default_rng(3).normal(size=(5, 1, 2, 3, 3))
    both = Both(graph, points[0], [True], slopes_of=plain)
    assert all(both.compare(point) == 18 for point in points)


def definite(x):
    return x @ x.mT + np.eye(x.type.shape[-1])


def symmetric(x):
    return x + x.mT


def by_halves(a, b, lower):
    root = pt.tril(definite(a)) if lower else pt.triu(definite(a)).mT
    return la.solve(root @ root.mT, b, b_ndim=2)


# Each is of a stack of square matrices, and a stack of right sides.
MATRICES = {
    "solve": partial(la.solve, b_ndim=2),
    "solve a vector": lambda a, b: la.solve(a, b[..., 0], b_ndim=1),
    "solve symmetric": lambda a, b: la.solve(symmetric(a), b, assume_a="sym", b_ndim=2),
    "solve definite": lambda a, b: la.solve(definite(a), b, assume_a="pos", b_ndim=2),
    "inverse": lambda a, b: la.inv(a) @ b,
    "determinant": lambda a, b: la.det(a) * b.sum(),
    "lower root": lambda a, b: la.cholesky(definite(a)) @ b,
    "upper root": lambda a, b: la.cholesky(definite(a), lower=False) @ b,
    "by lower root": lambda a, b: la.cho_solve((definite(a), True), b, b_ndim=2),
    "by upper root": lambda a, b: la.cho_solve((definite(a), False), b, b_ndim=2),
    "lower": lambda a, b: la.solve_triangular(definite(a), b, lower=True, b_ndim=2),
    "upper": lambda a, b: la.solve_triangular(definite(a), b, trans=1, lower=True, b_ndim=2),
}


@pytest.mark.parametrize("name", MATRICES)
@few
@given(
    st.integers(1, 4),
    st.sampled_from([((), ()), ((2,), ()), ((), (2,)), ((2, 1), (3,))]),
    st.sampled_from(choices(2)),
    seeds,
)
def test_matrix_algebra(name, size, stacks, free, rng):
    a, b = awkward(rng, (*stacks[0], size, size)), awkward(rng, (*stacks[1], size, 2))
    a[..., 0, 0] *= size == 1
    assume(max(np.linalg.cond(each).max() for each in (a, symmetric(a))) < 1e3)
    if name.startswith("by"):  # PyTensor 2 has no gradient for these.
        lower = name == "by lower root"
        both = Both(MATRICES[name], [a, b], free, slopes_of=partial(by_halves, lower=lower))
    else:
        both = Both(MATRICES[name], [a, b], free)
    assert both.compare([a, b])


@pytest.mark.parametrize("corner", [0, 1e-18, -1e-18])
def test_elimination_pivots_afresh_at_each_point(corner):
    matrix, right = np.array([[corner, 1, 2], [1, corner, 3], [-1, 1, corner]]), np.ones((3, 1))
    both = Both(lambda a, b: la.solve(a, b) * la.det(a), [matrix, right], [True, True])
    for order in [0, 1, 2], [1, 0, 2], [2, 0, 1], [2, 1, 0]:
        assert both.compare([matrix[order], right]) == 12


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize(
    "solve",
    [
        partial(la.solve, assume_a="sym"),
        partial(la.solve, assume_a="pos"),
        partial(la.solve_triangular, unit_diagonal=True),
        lambda a, b, lower: la.cholesky(a, lower=lower) @ b,
    ],
)
def test_only_the_stated_triangle_is_read(solve, lower):
    arrays = awkward(np.random.default_rng(2), (2, 3, 3))
    arrays[0] += 9 * np.eye(3)
    for free in choices(2):
        Both(partial(solve, lower=lower), arrays, free, gradient=False).compare(arrays)


def test_a_singular_matrix_has_a_determinant_of_zero():
    matrices = [np.array([[[0.0, 1], [0, 2]], [[1, 2], [2, 4]]])]
    Both(la.det, matrices, [True], gradient=False).compare(matrices)


def test_no_rule_goes_untested(monkeypatch):
    renamed = {"ScalarMaximum", "ScalarMinimum"}
    assert {*scalars.RULES, *scalars.LOGICAL} - renamed <= set(SCALARS)
    unused = {*operations.RULES, *operations.STACKED}
    x, y = pt.tensor(shape=(2, 3, 3)), pt.tensor(shape=(2, 3, 3))
    outputs = Recorder._outputs

    def noting(self, node, inputs):
        unused.discard(operations.name_of(getattr(node.op, "core_op", node.op)))
        return outputs(self, node, inputs)

    monkeypatch.setattr(Recorder, "_outputs", noting)
    graphs = [graph(x, y) for graph in (ARRAYS | UNTIED | MATRICES).values()]
    graphs += [graph(x) for graph, _ in INNER.values()]
    Recorder({x: (2, 3, 3), y: (2, 3, 3)})(graphs)
    # Marks that share the rule of "copies"; and two of PyTensor 2 alone.
    marks = {"TransformedValue", "SpecifyAssumptions", "KnownLevels"}
    older = {"AdvancedSubtensor1", "AdvancedIncSubtensor1"}
    assert unused == marks | (set() if pytensor.__version__.startswith("2.") else older)

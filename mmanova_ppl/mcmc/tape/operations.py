"""A rule for each of PyTensor's operations on arrays, by the name of its class.

Names stay the same between PyTensor's releases, where modules do not. A rule takes the tape, the
node and its inputs' values, at least one of them traced, and gives the outputs' values.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from mmanova_ppl.mcmc.tape import Unrecordable, matrices, scalars
from mmanova_ppl.mcmc.tape.steps import DenseProduct, Tape
from mmanova_ppl.mcmc.tape.traced import Traced, as_traced, slots_of, traced
from mmanova_ppl.support.arrays import Integers

Rule = Callable[..., Any]
LEAST_DENSE_PRODUCT = 4096


def name_of(op: Any) -> str:
    """Empty for a user's own operation, which may share a name with one of PyTensor's."""
    ours = type(op).__module__.startswith(("pytensor.", "pymc.", "mmanova_ppl."))
    return type(op).__name__ if ours else ""


def perform(node: Any, values: list[Any]) -> list[Any]:
    """A node's outputs for known inputs, by PyTensor's own Python code."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    if name_of(node.op) == "Elemwise":
        # Otherwise NumPy takes the log of a small integer in half precision.
        node.op.prepare_node(node, None, None, "py")
    node.op.perform(node, values, storage)
    return [cell[0] for cell in storage]


def _moving(data: slice) -> Rule:
    """For a node that only moves the entries of its `data` inputs: it can move slots as well."""

    def rule(tape: Tape, node: Any, *values: Any) -> list[Traced]:
        moved = list(values)
        moved[data] = [slots_of(tape, each) for each in values[data]]
        if any(isinstance(each, Traced) for each in moved):
            raise Unrecordable("an index in it depends on the parameters")
        if node.outputs[0].dtype != "float64":  # These cast what they join to their own type.
            node = node.op.make_node(*_as_doubles(node.inputs, data))
        return [traced(tape, each) for each in perform(node, moved)]

    return rule


def _as_doubles(inputs: list[Any], data: slice) -> list[Any]:
    cast = list(inputs)
    cast[data] = [each.astype("float64") for each in inputs[data]]
    return cast


def _same(tape: Tape, node: Any, value: Any, *rest: Any) -> Any:
    return value


def _join(tape: Tape, node: Any, *values: Any) -> list[Traced]:
    """The axis is an input before PyTensor 3."""
    return _moving(slice(int(node.inputs[0].ndim == 0), None))(tape, node, *values)


def _make_vector(tape: Tape, node: Any, *values: Any) -> Traced:
    return traced(tape, [slots_of(tape, each) for each in values])


def _increment(tape: Tape, node: Any, target: Any, change: Any, *index: Any) -> Any:
    """`target[index] += change`, or `= change`."""
    from pytensor.tensor.subtensor import indices_from_subtensor

    if not node.outputs[0].dtype.startswith("float"):
        raise Unrecordable("it puts a parameter into an array of integers")
    if node.op.set_instead_of_inc:
        return _moving(slice(2))(tape, node, target, change, *index)
    if getattr(node.op, "ignore_duplicates", False) or any(isinstance(i, Traced) for i in index):
        raise Unrecordable("it adds to entries that are not known in advance")
    if hasattr(node.op, "idx_list") and name_of(node.op) != "AdvancedIncSubtensor1":
        index = indices_from_subtensor(list(index), node.op.idx_list)
    places = np.arange(np.prod(target.shape, dtype=int)).reshape(target.shape)[tuple(index)]
    added = as_traced(tape, change).scatter(np.asarray(places), target.shape)
    return added + target if isinstance(target, Traced) or target.any() else added


def _scalar_rule(scalar: Any, dtype: str) -> Rule:
    name = name_of(scalar)
    if dtype == "bool" and name in scalars.LOGICAL:
        return scalars.LOGICAL[name]
    if name not in scalars.RULES or (dtype == "bool" and name == "Add"):
        raise Unrecordable(f"it applies `{scalar}` to a parameter")
    return scalars.RULES[name]


def _elementwise(tape: Tape, node: Any, *values: Any) -> Any:
    scalar, dtype = getattr(node.op, "scalar_op", node.op), node.outputs[0].dtype
    if name_of(scalar) == "Cast":
        if dtype == "bool":
            return scalars.RULES["NEQ"](values[0], 0.0)
        if dtype.startswith("float") or not node.inputs[0].dtype.startswith("float"):
            return values[0]
    # NumPy would add booleans as "or", and overflow small integers.
    floats = [each if isinstance(each, Traced) else np.asarray(each, float) for each in values]
    result = _scalar_rule(scalar, dtype)(*floats)
    return result if isinstance(result, Traced) else result.astype(dtype)


def _reduction(tape: Tape, node: Any, value: Traced) -> Any:
    axes = tuple(range(len(value.shape))) if node.op.axis is None else node.op.axis
    name = name_of(node.op.scalar_op)
    if name == "Add":
        return value.sum(axes)
    if name in ("AND", "OR") and node.inputs[0].dtype == "bool":
        needed = np.prod([value.shape[axis] for axis in axes]) if name == "AND" else 1
        return scalars.RULES["GE"](value.sum(axes), needed)
    rule = _scalar_rule(node.op.scalar_op, "")
    slots = np.moveaxis(value.slots, axes, range(len(axes)))
    return reduce(
        rule, [traced(tape, each) for each in slots.reshape(-1, *slots.shape[len(axes) :])]
    )


def _cumulative(tape: Tape, node: Any, value: Traced) -> Traced:
    slots = value.slots.ravel() if node.op.axis is None else value.slots
    if node.outputs[0].dtype == "bool":
        raise Unrecordable("it accumulates truth values")
    axis, rule = node.op.axis or 0, scalars.RULES[node.op.mode.capitalize()]
    totals = [traced(tape, each) for each in np.moveaxis(slots, axis, 0)]
    for index in range(1, len(totals)):
        totals[index] = traced(tape, rule(totals[index - 1], totals[index]).slots)
    return traced(tape, np.stack([each.slots for each in totals], axis))


def checked(value: Any, *conditions: Any) -> Any:
    """A parameter out of its range gives no density, as in the functions that PyMC compiles."""
    for condition in conditions:
        value = scalars.switch(condition, value, -np.inf)
    return value


def _dot(tape: Tape, op: Any, left: Any, right: Any) -> Traced:
    product = matrices.matmul(tape, slots_of(tape, left), slots_of(tape, right))
    if not isinstance(left, Traced) and left.size >= LEAST_DENSE_PRODUCT and product.ndim == 2:
        tape.dense_products.append(DenseProduct(left, right.slots, product))
    return traced(tape, product)


def _cholesky(tape: Tape, op: Any, matrix: Traced) -> Traced:
    if op.lower:
        return traced(tape, matrices.cholesky(tape, matrix.slots))
    return traced(tape, matrices.cholesky(tape, matrix.slots.mT).mT)


def _solving(solve: Callable[[Tape, Any, Any, Integers], Integers]) -> Rule:
    def rule(tape: Tape, op: Any, matrix: Any, right: Any) -> Traced:
        columns = slots_of(tape, right)[..., None] if op.b_ndim == 1 else slots_of(tape, right)
        solution = solve(tape, op, matrix, columns)
        return traced(tape, solution[..., 0] if op.b_ndim == 1 else solution)

    return rule


def _by_triangle(tape: Tape, op: Any, triangle: Any, right: Integers) -> Integers:
    slots = slots_of(tape, triangle)
    return matrices.solve_triangular(tape, slots, right, op.lower, op.unit_diagonal)


def _by_cholesky(tape: Tape, op: Any, factor: Any, right: Integers) -> Integers:
    slots = slots_of(tape, factor)
    return matrices.solve_by_root(tape, slots if op.lower else slots.mT, right)


def _by_assumption(tape: Tape, op: Any, matrix: Any, right: Integers) -> Integers:
    """As LAPACK does, it reads only one triangle of a matrix that is said to be symmetric."""
    if op.assume_a not in ("gen", "sym", "her", "pos"):
        raise Unrecordable(f"it solves a system that is assumed to be {op.assume_a}")
    entries = matrix.slots if isinstance(matrix, Traced) else matrix
    if op.assume_a != "gen":
        lower = entries if op.lower else entries.mT
        entries = np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.mT)
    if not isinstance(matrix, Traced):
        return matrices.matmul(tape, tape.constant(np.linalg.inv(entries.astype(float))), right)
    if op.assume_a == "pos":
        return matrices.solve_by_root(tape, matrices.cholesky(tape, entries), right)
    return matrices.solve(tape, entries, right)


def _inverse(tape: Tape, op: Any, matrix: Traced) -> Traced:
    identity = tape.constant(np.eye(matrix.shape[-1]))
    return traced(tape, matrices.solve(tape, matrix.slots, identity))


def _determinant(tape: Tape, op: Any, matrix: Traced) -> Traced:
    upper, sign = matrices.eliminate(tape, matrix.slots)
    pivots = [traced(tape, upper[..., j, j]) for j in range(matrix.shape[-1])]
    return scalars.RULES["Mul"](sign, *pivots)


# These take the operation in place of the node, and stacks of matrices as well as one.
STACKED: dict[str, Rule] = {
    "Dot": _dot,
    "Cholesky": _cholesky,
    "SolveTriangular": _solving(_by_triangle),
    "CholeskySolve": _solving(_by_cholesky),
    "Solve": _solving(_by_assumption),
    "MatrixInverse": _inverse,
    "Det": _determinant,
}


def _shape(tape: Tape, node: Any, value: Traced) -> Integers:
    return np.array(value.shape[getattr(node.op, "i", slice(None))], np.int64)


_RULES_BY_NAMES: dict[str, Rule] = {
    "DimShuffle Reshape JoinDims SplitDims ExtractDiag Split Repeat": _moving(slice(1)),
    "Subtensor AdvancedSubtensor AdvancedSubtensor1": _moving(slice(1)),
    "IncSubtensor AdvancedIncSubtensor AdvancedIncSubtensor1": _increment,
    "ViewOp DeepCopyOp SpecifyShape SpecifyAssumptions TransformedValue": _same,
    "TensorFromScalar ScalarFromTensor KnownLevels": _same,
    "CAReduce Sum Prod All Any Max Min": _reduction,
    "Elemwise Cast": _elementwise,
    "Alloc": lambda tape, node, value, *shape: value.broadcast(tuple(map(int, shape))),
    "Join": _join,
    "MakeVector": _make_vector,
    "CumOp": _cumulative,
    "CheckParameterValue": lambda tape, node, *values: checked(*values),
    "Shape Shape_i": _shape,
}
RULES = {name: rule for names, rule in _RULES_BY_NAMES.items() for name in names.split()}

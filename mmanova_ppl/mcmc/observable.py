"""Let `pm.observe` take levels that are worked out from another variable.

PyMC can observe a deterministic only if it can derive its density, which it cannot do through a
matrix. So the levels pass through an operation that changes nothing, and knows that density. The
variable behind them then no longer reaches the rows, and keeps its own proper prior.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp, ValuedRV, _logprob
from pymc.logprob.rewriting import measurable_ir_rewrites_db
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from mmanova_ppl.mcmc.bases import Basis
from mmanova_ppl.mcmc.tensors import Tensor, sparse_dot
from mmanova_ppl.support.arrays import Floats


class KnownLevels(Op):
    """Gives its first input. Less `mean`, their coefficients are normal with its second."""

    def __init__(self, basis: Basis, mean: Floats) -> None:
        self.basis, self.mean = basis, mean

    def make_node(self, *inputs: Tensor) -> Apply[Any]:
        tensors = [pt.as_tensor(each) for each in inputs]
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1][:1]

    def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> list[Tensor]:
        return [gradients[0], pt.zeros_like(inputs[1])]

    # PyTensor 3's name for it.
    pullback = L_op


class _ObservedLevels(MeasurableOp, KnownLevels):
    pass


@register_specialize
@node_rewriter([KnownLevels])
def _known_levels_as_they_are(graph: Any, node: Any) -> list[Tensor]:
    return node.inputs[:1]


@node_rewriter([KnownLevels])
def _known_levels_with_a_value(graph: Any, node: Any) -> list[Tensor] | None:
    users = (user.op for user, _ in graph.clients[node.outputs[0]])
    if isinstance(node.op, MeasurableOp) or not any(isinstance(op, ValuedRV) for op in users):
        return None
    return [_ObservedLevels(node.op.basis, node.op.mean)(*node.inputs)]


measurable_ir_rewrites_db.register("mmanova_levels", _known_levels_with_a_value, "basic")


@_logprob.register(_ObservedLevels)
def _log_density(
    op: Any, values: Any, levels: Tensor, covariance: Tensor, **options: Any
) -> Tensor:
    coefficients = sparse_dot(op.basis.inverse, pt.atleast_2d(values[0] - op.mean))
    return pm.logp(pm.MvNormal.dist(np.zeros(len(op.mean)), covariance), coefficients)


def observable(levels: Tensor, basis: Basis, mean: Floats, covariance: Tensor) -> Tensor:
    return KnownLevels(basis, mean)(levels, covariance)

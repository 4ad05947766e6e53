"""Walk a PyTensor graph, and record it on a tape."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.tensor.random.type import RandomType

from mmanova_ppl.mcmc.tape import Unrecordable
from mmanova_ppl.mcmc.tape.operations import RULES, STACKED, name_of, perform
from mmanova_ppl.mcmc.tape.steps import Tape
from mmanova_ppl.mcmc.tape.traced import Traced, slots_of, traced

MOST_COMPARED = 100_000


class Recorder:
    """Gives each variable's value: a `Traced` if it depends on the point, and else a constant.

    PyMC copies a graph for each use. A node that repeats another's work shares its values.
    """

    def __init__(self, shapes: Mapping[Any, tuple[int, ...]]) -> None:
        self.tape = Tape()
        self._values = {
            variable: traced(self.tape, self.tape.free(shape)) for variable, shape in shapes.items()
        }
        self._done: dict[Any, list[Any]] = {}
        # Keys of `_done` hold the identities of inputs, which no other object may take.
        self._kept_alive: list[list[Any]] = []

    def __call__(self, variables: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            return self._walk(variables, self._values)

    def _walk(self, variables: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
        """Depth first, with a stack of its own, since graphs go deeper than Python may."""
        waiting = list(variables)
        while waiting:
            variable = waiting[-1]
            node = variable.owner
            if variable in values:
                waiting.pop()
            elif node is None:
                values[variable] = _given(variable)
            elif unknown := [each for each in node.inputs if each not in values]:
                waiting += unknown
            else:
                inputs = [values[each] for each in node.inputs]
                key = (node.op, getattr(variable, "dtype", None), *map(_identity, inputs))
                if key not in self._done:
                    self._kept_alive.append(inputs)
                    self._done[key] = self._outputs(node, inputs)
                values.update(zip(node.outputs, self._done[key], strict=True))
        return [values[each] for each in variables]

    def _outputs(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, name = node.op, name_of(node.op)
        if isinstance(op, OpFromGraph):
            return self._walk(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        core = op.core_op if name == "Blockwise" else op
        constant = not any(isinstance(each, Traced) for each in inputs)
        if constant and name != "CheckParameterValue" and not isinstance(core, OpFromGraph):
            return perform(node, inputs)
        if name_of(core) in STACKED:
            found = STACKED[name_of(core)](self.tape, core, *inputs)
        elif name == "Blockwise":
            found = self._one_by_one(node, inputs)
        elif name in RULES:
            found = RULES[name](self.tape, node, *inputs)
        else:
            raise Unrecordable(f"it applies `{op}` to a parameter")
        return found if isinstance(found, list) else [found]

    def _one_by_one(self, node: Any, inputs: list[Any]) -> list[Any]:
        """An operation on a stack, for each of its members in turn."""
        depth = node.op.batch_ndim(node)
        shape = np.broadcast_shapes(*(each.shape[:depth] for each in inputs))
        core = node.op._create_dummy_core_node(node.inputs)
        members = []
        for index in np.ndindex(shape):
            own = [each[tuple(np.array(index, int) % each.shape[:depth])] for each in inputs]
            own = [each if isinstance(each, Traced) else np.asarray(each) for each in own]
            members.append(self._outputs(core, own))

        def stacked(parts: Sequence[Any]) -> Any:
            if not any(isinstance(each, Traced) for each in parts):
                return np.reshape(parts, shape + np.shape(parts[0]))
            slots = [slots_of(self.tape, each) for each in parts]
            return traced(self.tape, np.reshape(slots, shape + slots[0].shape))

        return [stacked(parts) for parts in zip(*members, strict=True)]


def _given(variable: Any) -> Any:
    if isinstance(variable.type, RandomType):
        raise Unrecordable("it draws random numbers")
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise Unrecordable(f"it has an input, `{variable}`, that is neither data nor a parameter")


def _identity(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.size <= MOST_COMPARED:
        return value.dtype.str, value.shape, value.tobytes()
    return id(value)

"""Evaluate a PyTensor graph at many draws: all at once in NumPy where that works."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out

from mmanova_ppl.mcmc.uncompiled import interpreted, no_compiler
from mmanova_ppl.support.isolation import silenced

DRAWS_AT_A_TIME = 400
DRAWS_COMPARED = 2


def without_checks(outputs: Sequence[Any]) -> list[Any]:
    """A parameter out of its range gives no density, as in the functions that PyMC compiles."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    return list(graph.outputs)


class OverDraws:
    """`outputs` as a function of `inputs`, where every array has a first axis of draws."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._function: Any = None

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        cast = [np.asarray(a, each.dtype) for a, each in zip(arrays, self._inputs, strict=True)]
        with np.errstate(all="ignore"), silenced():
            self._function = self._function or self._choose(cast)
            parts = [
                self._evaluate([each[start : start + DRAWS_AT_A_TIME] for each in cast])
                for start in range(0, len(cast[0]), DRAWS_AT_A_TIME)
            ]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _evaluate(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        try:
            return list(self._function(*arrays))
        except (ValueError, np.linalg.LinAlgError, IndexError):
            if (count := len(arrays[0])) == 1:
                return [np.full((1, *shape), np.nan) for shape in self._shapes]
        # One draw that a factorisation or an index refuses must not take the others with it.
        halves = [self._evaluate([each[part] for each in arrays])
                  for part in (slice(count // 2), slice(count // 2, None))]  # fmt: skip
        return [np.concatenate(each) for each in zip(*halves, strict=True)]

    def _choose(self, arrays: list[np.ndarray]) -> Any:
        """The vectorised graph if it gives what the graph itself does. Else a compiled loop."""
        with no_compiler():
            plain = interpreted(self._inputs, self._outputs)
        chosen, expected, refusal = [], [], None
        for index in range(len(arrays[0])):
            try:
                expected.append(plain(*(each[index, ...] for each in arrays)))
            except (ValueError, np.linalg.LinAlgError, IndexError) as error:
                refusal = error
                continue
            chosen.append(index)
            if len(chosen) == DRAWS_COMPARED:
                break
        if not expected:
            raise ValueError(str(refusal).splitlines()[0]) from refusal
        self._shapes = [np.shape(each) for each in expected[0]]
        with suppress(Exception):  # Not every operation can be vectorised.
            found = self._vectorised(*(each[chosen] for each in arrays))
            for ours, theirs in zip(found, zip(*expected, strict=True), strict=True):
                np.testing.assert_allclose(ours, np.array(theirs), rtol=1e-6, atol=1e-9)
            return self._vectorised
        return self._looped

    @cached_property
    def _stacked(self) -> Any:
        stacks = [pt.tensor(dtype=a.dtype, shape=(None, *a.type.shape)) for a in self._inputs]
        with no_compiler():
            outputs = vectorize_graph(self._outputs, dict(zip(self._inputs, stacks, strict=True)))
            return interpreted(stacks, outputs)

    def _vectorised(self, *arrays: np.ndarray) -> list[np.ndarray]:
        found = zip(self._stacked(*arrays), self._shapes, strict=True)
        return [np.broadcast_to(each, (len(arrays[0]), *shape)) for each, shape in found]

    @cached_property
    def _compiled(self) -> Any:
        return pytensor.function(self._inputs, self._outputs, on_unused_input="ignore")

    def _looped(self, *arrays: np.ndarray) -> list[np.ndarray]:
        found = [self._compiled(*map(np.asarray, draw)) for draw in zip(*arrays, strict=True)]
        return [np.array(each) for each in zip(*found, strict=True)]

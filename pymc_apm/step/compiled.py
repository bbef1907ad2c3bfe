"""Compiled PyTensor functions at the least cost per call."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pytensor
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_apm.mcmc.exclusive import exclusive

_ARITHMETIC = (Elemwise, DimShuffle, CAReduce, CheckAndRaise, MakeVector, ScalarFromTensor)
_FIRST_INPUT_IS_DATA = (Reshape, SpecifyShape, Subtensor, AdvancedSubtensor)


def _may_index_by(inputs: list[Any], outputs: list[Any]) -> bool:
    """Whether a whole number that depends on ``inputs`` may serve as an index or a size."""
    moving = set(inputs)
    for node in io_toposort([], outputs):
        if isinstance(node.op, Shape | Shape_i) or moving.isdisjoint(node.inputs):
            continue
        moving.update(node.outputs)
        if isinstance(node.op, _ARITHMETIC):
            continue
        used = node.inputs[isinstance(node.op, _FIRST_INPUT_IS_DATA) :]
        if any(item in moving and "int" in getattr(item.type, "dtype", "") for item in used):
            return True
        inner = getattr(node.op, "inner_outputs", None)
        if inner and _may_index_by(list(node.op.inner_inputs), list(inner)):
            return True
    return False


class CompiledFunction:
    """A function of arrays that returns fresh arrays, compiled with Numba where that is safe.

    ``example`` holds arguments for a first call, which is when Numba really compiles.
    """

    def __init__(
        self, model: Any, inputs: list[Any], outputs: list[Any], example: Sequence[Any]
    ) -> None:
        self._recipe = (model, inputs, outputs, example)
        # With fast math, code compiled afresh and code from the cache round differently, and one
        # seed would give two results.
        exact = pytensor.config.change_flags(numba__fastmath=False)
        with exclusive(), model, exact, warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(object mode|Cannot cache|contiguous).*")
            options = {"on_unused_input": "ignore", "trust_input": True}
            self._function: Any = None
            # Numba's indexing does not always check its bounds, and would write past an array.
            if not _may_index_by(inputs, outputs):
                # An Op may lack Numba support; a real error will recur in the run.
                with contextlib.suppress(Exception):
                    function = compile_graph(inputs, outputs, mode="NUMBA", **options)
                    function(*example)
                    self._function = function
            if self._function is None:
                self._function = compile_graph(inputs, outputs, mode=Mode("cvm"), **options)
        self._explicit = len(inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledFunction, self._recipe  # PyTensor's own pickle would turn fast math on

    def current(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Return a callable, and the arguments to append to it: the data as it is now."""
        function = self._function
        # PyTensor's wrapper costs as much as a small model. The way round it is not public API.
        inner = getattr(function.vm, "jit_fn", None)
        if not hasattr(inner, "py_func"):
            return function, ()
        shared = function.input_storage[self._explicit :]
        return inner, tuple(container.storage[0] for container in shared)  # type: ignore[return-value]

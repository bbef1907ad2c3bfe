"""Compiled PyTensor functions at the least cost per call."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode

from pymc_apm.marginal.factor_graph.graphs import may_index_by
from pymc_apm.mcmc.exclusive import exclusive

_CHECKED_NODES, _CHECKED_SIZE = 100, 10_000  # beyond these, Python takes too long


def _is_contradicted(found: Any, inputs: list[Any], output: Any, example: Sequence[Any]) -> bool:
    """Return whether plain Python gives a small graph another value than ``found``.

    Code from PyTensor's disk cache for Numba has computed one model's prior in place of another's.
    """
    seen: set[Any] = set()
    stack = [output]
    while stack:
        variable = stack.pop()
        data = getattr(getattr(variable, "container", variable), "data", None)
        if len(seen) > _CHECKED_NODES or getattr(data, "size", 0) > _CHECKED_SIZE:
            return False
        if variable.owner is not None and variable.owner not in seen:
            seen.add(variable.owner)
            stack += variable.owner.inputs
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # no value, so no verdict
        plain = pytensor.function(inputs, output, mode=Mode("py", None), on_unused_input="ignore")
        right = plain(*example)
        return bool(np.isfinite(right).all() and not np.allclose(found, right, 1e-4, 1e-4))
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
            if not may_index_by(inputs, outputs):
                # An Op may lack Numba support; a real error will recur in the run.
                with contextlib.suppress(Exception):
                    function = compile_graph(inputs, outputs, mode="NUMBA", **options)
                    first = function(*example)[0]
                    if not _is_contradicted(first, inputs, outputs[0], example):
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

"""Compiled PyTensor functions at the least cost per call."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pytensor
from pymc.pytensorf import compile as compile_graph


class CompiledFunction:
    """A function of arrays that returns fresh arrays, compiled with Numba where that works.

    ``example`` holds arguments for a first call, which is when Numba really compiles.
    """

    def __init__(
        self, model: Any, inputs: list[Any], outputs: list[Any], example: Sequence[Any]
    ) -> None:
        self._recipe = (model, inputs, outputs, example)
        # With fast math, code compiled afresh and code from the cache round differently, and one
        # seed would give two results.
        exact = pytensor.config.change_flags(numba__fastmath=False)
        with model, exact, warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(object mode|Cannot cache|contiguous).*")
            options = {"on_unused_input": "ignore", "trust_input": True}
            try:
                self._function = compile_graph(inputs, outputs, mode="NUMBA", **options)
                self._function(*example)
            except Exception:  # an Op without Numba support; a real error will recur in the run
                self._function = compile_graph(inputs, outputs, **options)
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

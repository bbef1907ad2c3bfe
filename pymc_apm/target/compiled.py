"""Compiled PyTensor functions at the least cost per call."""

import contextlib
import shutil
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pytensor
from pymc import Model
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.model.graphs import may_index_by
from pymc_apm.numerics.metering import charge
from pymc_apm.patches.pytensor_code import separate_cache, unwrapped
from pymc_apm.target.costs import compiling_cost

_OPTIONS = {"on_unused_input": "ignore", "trust_input": True}


def _with_numba(inputs: list[Variable], outputs: list[Variable], example: Sequence[Any]) -> Any:
    """Return the function compiled by Numba; None if that fails even without the disk cache."""

    def compiled() -> Any:
        function = compile_graph(inputs, outputs, mode="NUMBA", **_OPTIONS)
        function(*example)
        return function

    folder = None
    with contextlib.suppress(Exception), separate_cache() as cache:
        folder = cache
        return compiled()
    # An Op may lack Numba support; a real error will recur in the run.
    with contextlib.suppress(Exception), pytensor.config.change_flags(numba__cache=False):
        function = compiled()
        if folder is not None:  # so the cache was at fault: its disk is full, or a file is damaged
            shutil.rmtree(folder, ignore_errors=True)
        return function
    return None


class CompiledFunction:
    """A function of arrays that returns fresh arrays, compiled with Numba where that is safe.

    ``example`` holds arguments for a first call, which is when Numba really compiles.
    """

    is_stale = False  # it reads the data anew in `current`

    def __init__(
        self, model: Model, inputs: list[Variable], outputs: list[Variable], example: Sequence[Any]
    ) -> None:
        charge(compiling_cost(outputs))
        self._recipe = (model, inputs, outputs, example)
        # With fast math, code compiled afresh and code from the cache round differently, and one
        # seed would give two results.
        exact = pytensor.config.change_flags(numba__fastmath=False)
        with exclusive(), model, exact, warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*(object mode|Cannot cache|contiguous).*")
            # Numba's indexing does not always check its bounds, and would write past an array.
            is_safe = not may_index_by(inputs, outputs)
            self._function: Any = _with_numba(inputs, outputs, example) if is_safe else None
            if self._function is None:
                self._function = compile_graph(inputs, outputs, mode=Mode("cvm"), **_OPTIONS)
        self._explicit = len(inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledFunction, self._recipe  # PyTensor's own pickle would turn fast math on

    def current(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Return a callable, and the arguments to append to it: the data as it is now."""
        return unwrapped(self._function, self._explicit)

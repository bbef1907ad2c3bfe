"""Compiled PyTensor functions at the least cost per call."""

import contextlib
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import pytensor
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode

from pymc_apm.marginal.factor_graph.graphs import may_index_by
from pymc_apm.mcmc.exclusive import exclusive
from pymc_apm.numerics.caching import HAS_UNIQUE_NAMES

_OPTIONS = {"on_unused_input": "ignore", "trust_input": True}


@contextlib.contextmanager
def _own_cache() -> Iterator[Path]:
    """Keep this code in a folder of its own within PyTensor's disk cache.

    What PyTensor 2 stored without the numbering of `caching` can compute one model's prior in place
    of another's. And PyTensor would go on using what its earlier versions have compiled.
    """
    from pytensor.link.numba import cache  # not public, so the caller is ready for any error

    shared = cache.NUMBA_CACHE_PATH
    versions = f"{pytensor.__version__}-{metadata.version('numba')}-{sys.implementation.cache_tag}"
    folder = shared / "pymc_apm" / versions
    folder.mkdir(parents=True, exist_ok=True)
    cache.NUMBA_CACHE_PATH = folder
    try:
        yield folder
    finally:
        cache.NUMBA_CACHE_PATH = shared


def _with_numba(inputs: list[Any], outputs: list[Any], example: Sequence[Any]) -> Any:
    """Return the function compiled by Numba; None if that fails even without the disk cache."""

    def compiled() -> Any:
        function = compile_graph(inputs, outputs, mode="NUMBA", **_OPTIONS)
        function(*example)
        return function

    folder = None
    if HAS_UNIQUE_NAMES:
        with contextlib.suppress(Exception), _own_cache() as folder:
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
        self, model: Any, inputs: list[Any], outputs: list[Any], example: Sequence[Any]
    ) -> None:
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
        function = self._function
        # PyTensor's wrapper costs as much as a small model. The way round it is not public API.
        inner = getattr(function.vm, "jit_fn", None)
        if not hasattr(inner, "py_func"):
            return function, ()
        shared = function.input_storage[self._explicit :]
        return inner, tuple(container.storage[0] for container in shared)  # type: ignore[return-value]

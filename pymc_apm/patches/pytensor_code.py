"""The code that PyTensor compiles with Numba: where it is stored, and the short way to call it."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from pymc_apm.patches.machine_code import make_names_unique


@contextlib.contextmanager
def separate_cache() -> Iterator[Path]:
    """Use a folder of our own within PyTensor's disk cache, or raise.

    What PyTensor 2 stores without unique names can compute one model's prior in place of another's.
    PyTensor 3 needs this too, as it goes on using what earlier versions have stored.
    """
    from pytensor.link.numba import cache

    if not make_names_unique():
        raise RuntimeError  # stored code could be mistaken for other code
    shared = cache.NUMBA_CACHE_PATH
    versions = [*map(metadata.version, ("pytensor", "numba")), sys.implementation.cache_tag]
    folder = shared / "pymc_apm" / "-".join(versions)
    folder.mkdir(parents=True, exist_ok=True)
    cache.NUMBA_CACHE_PATH = folder
    try:
        yield folder
    finally:
        cache.NUMBA_CACHE_PATH = shared


def unwrapped(function: Any, explicit: int) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return what to call for a PyTensor function, and the data to put after ``explicit`` inputs.

    PyTensor's wrapper costs as much as a small model.
    """
    with contextlib.suppress(AttributeError):
        if hasattr(inner := function.vm.jit_fn, "py_func"):
            return inner, tuple(data.storage[0] for data in function.input_storage[explicit:])
    return function, ()

"""Changes to the way that Numba compiles a user's functions."""

import contextlib
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

from numba.extending import is_jitted


@contextlib.contextmanager
def slice_errors_by(mismatch: Callable[..., None]) -> Iterator[None]:
    """Compile a call of ``mismatch(source, target)`` where an array may not fit a slice.

    Formatting the two shapes for Numba's message is a third of a filter's compiling.
    """
    with contextlib.ExitStack() as undo:
        with contextlib.suppress(ImportError, AttributeError):
            from numba.np import arrayobj

            original = arrayobj.raise_with_shape_context
            undo.callback(setattr, arrayobj, "raise_with_shape_context", original)
            arrayobj.raise_with_shape_context = mismatch
        yield


def rewriting_options(stand_ins: ModuleType) -> dict[str, type]:
    """Return the options for ``njit`` that add `idioms` and `promotion`, if Numba allows them."""
    try:
        from pymc_apm.patches.idioms import pipeline_with
    except Exception:
        return {}
    return {"pipeline_class": pipeline_with(stand_ins)}


def settings_of(function: Any) -> tuple[dict[str, Any], list[object]]:
    """Return the options that a function was jitted with, and any signatures that it was given."""
    if not is_jitted(function):
        return {}, []
    options = {"locals": getattr(function, "locals", {}), **getattr(function, "targetoptions", {})}
    return options, [] if getattr(function, "_can_compile", True) else function.nopython_signatures

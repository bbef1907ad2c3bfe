"""Sending a step to workers, and noticing when one would run another likelihood.

A function from an importable module travels by name. A long-lived worker may hold an older
module of that name, or one without the values that the caller has set since importing it.
"""

import functools
import hashlib
import inspect
import threading
from types import CodeType
from typing import Any

import cloudpickle

from pymc_apm.estimators.captured import as_numbers
from pymc_apm.step.core import Core

_LOADING = threading.Lock()


def _essence(code: CodeType) -> bytes:
    constants = (
        _essence(item)
        if inspect.iscode(item)
        else sorted(map(repr, item))
        if isinstance(item, frozenset)
        else item
        for item in code.co_consts
    )
    return repr((code.co_code, code.co_names, *constants)).encode()


def _fingerprints(core: Core) -> dict[str, bytes]:
    prints = {}
    for name, value in core.holdings().items():
        data = as_numbers(value)
        content = _essence(value.__code__) if data is None else data.tobytes()
        prints[name] = hashlib.sha256(content).digest()
    return prints


def pack(core: Core) -> bytes:
    """Return what `unpack` needs."""
    core.check_sendable()
    return cloudpickle.dumps((core, _fingerprints(core)))


@functools.lru_cache(maxsize=16)
def _unpack(parcel: bytes, thread: int) -> tuple[Core, list[str]]:
    with _LOADING:
        core, sent = cloudpickle.loads(parcel)
    found = _fingerprints(core)
    return core, [name for name, digest in sent.items() if found.get(name, digest) != digest]


def unpack(parcel: bytes) -> Any:
    """Return the step's core, and the names of what differs here from what the sender holds.

    Each thread of a worker keeps its own between tasks.
    """
    return _unpack(parcel, threading.get_ident())

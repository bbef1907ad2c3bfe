"""The machine code of kernels on disk, in place of Numba's own cache.

Numba's looks only at a kernel's own file, and so misses a change in a callee. It also writes its
index before the code, so that after a failed write the index vouches for the old code. Here each
file vouches for itself, and whatever goes wrong costs a compilation.
"""

import contextlib
import hashlib
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_VERSIONS = (sys.version, *(own.__version__ for own in (numba, llvmlite, np, scipy)))
_SEAL_BYTES = hashlib.sha256().digest_size


def folder_for(function: Callable[..., object]) -> Path:
    """Return a writable folder for the code of a function of this package, as Numba finds it."""
    return Path(FunctionCache(function).cache_path)


class KernelFiles(NullCache):
    """One function's compilations, a file for each.

    The ``recipe`` tells it from others of its name, and ``stamp`` is the digest of its sources.
    """

    def __init__(
        self, folder: Path, name: str, recipe: object, stamp: bytes, line: int = 0
    ) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp
        self._recipe = (_VERSIONS, recipe)
        self._line = line  # tells apart two functions of one name
        #: The code that was read last. Numba cannot write out again what it has loaded.
        self.loaded: tuple[object, ...] | None = None

    @classmethod
    def of(cls, function: FunctionType, options: dict[str, Any], stamp: bytes) -> "KernelFiles":
        """Return those of one of this package's kernels."""
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        ordered = {k: sorted(v) if isinstance(v, set) else v for k, v in sorted(options.items())}
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        recipe = (ordered, function.__code__.co_code, dumps(captured))
        return cls(folder_for(function), name, recipe, stamp, function.__code__.co_firstlineno)

    def _path(self, signature: object, codegen: Codegen) -> Path:
        key = repr((signature, codegen.magic_tuple(), self._recipe))
        return self._folder / f"{self._name}.{hashlib.sha256(key.encode()).hexdigest()[:20]}.nbc"

    def _mark(self) -> Path:
        key = hashlib.sha256(repr(self._recipe).encode() + self._stamp)
        return self._folder / f"{self._name}.{key.hexdigest()[:20]}.refused"

    @property
    def was_refused(self) -> bool:
        """Whether Numba has been noted to refuse this function. Finding that out takes seconds."""
        return self._mark().exists()

    def note_refusal(self) -> None:
        """Note that, if the disk allows."""
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            self._mark().touch()

    def _seal(self, path: Path, contents: bytes) -> bytes:
        return hashlib.sha256(self._stamp + path.name.encode() + contents).digest()

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        """Return the stored code if it is whole, and was compiled from today's sources."""
        with contextlib.suppress(Exception):
            context.refresh()
            path = self._path(signature, context.codegen())
            stored = path.read_bytes()
            seal, contents = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
            if seal == self._seal(path, contents):
                compiled_for, code = pickle.loads(contents)
                if compiled_for == (signature, self._line):  # two types may print alike
                    result, self.loaded = CompileResult._rebuild(context, *code), code
                    return result
        return None

    def save_overload(self, signature: object, result: CompileResult) -> None:
        """Store the code if it holds no address of this process, and the disk allows."""
        with contextlib.suppress(Exception):
            if result.lifted or result.library.has_dynamic_globals:
                return
            path = self._path(signature, result.codegen)
            contents = dumps(((signature, self._line), result._reduce()))
            unfinished = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                unfinished.write_bytes(self._seal(path, contents) + contents)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)

"""Numba's machine code on disk, in place of its own cache, and on its way to a worker.

Numba's cache looks only at a kernel's own file, and so misses a change in a callee. It also writes
its index before the code, so that after a failed write the index vouches for the old code. Here
each file vouches for itself, and whatever goes wrong costs a compilation.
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

_VERSIONS = (sys.version, *(library.__version__ for library in (numba, llvmlite, np, scipy)))
_SEAL_BYTES = hashlib.sha256().digest_size
_BEYOND_COUNTING = 2**64
#: Up to this Numba, the code of a ``cfunc`` of ours is known to call nothing but Numba's runtime.
_LAST_KNOWN = (0, 68)

#: Options for a kernel that makes no array, and runs faster without counting references to them.
NO_ALLOCATION: dict[str, bool] = {}
with contextlib.suppress(AttributeError):
    if hasattr(numba.core.cpu.CPUTargetOptions, "_nrt"):
        NO_ALLOCATION["_nrt"] = False


def make_names_unique() -> bool:
    """Give Numba's functions random numbers from now on; return whether they get them.

    Numba names machine code by a function's name and a number, which starts at 1 in every process.
    A process that loads two pieces with one name runs the first for both. So call this before
    compiling any code that may pass from one process to another.
    """
    with contextlib.suppress(Exception):
        identity = numba.core.bytecode.FunctionIdentity
        if identity.from_function(make_names_unique).unique_id < _BEYOND_COUNTING:
            identity._unique_ids = iter(lambda: secrets.randbits(96) | 1 << 96, None)
        return identity.from_function(make_names_unique).unique_id >= _BEYOND_COUNTING
    return False


def folder_for(function: Callable[..., object]) -> Path:
    """Return a writable folder for a function's code, as Numba finds it, or raise."""
    return Path(numba.core.caching.FunctionCache(function).cache_path)


class KernelFiles:
    """One function's compilations, a file for each. Numba calls the two ``_overload`` methods.

    The ``recipe`` tells it from others of its name, and ``stamp`` is the digest of its sources.
    """

    def __init__(
        self, folder: Path, name: str, recipe: object, stamp: bytes, line: int = 0
    ) -> None:
        self.cache_path, self._name, self._stamp = folder, name, stamp
        self._recipe = (_VERSIONS, recipe)
        self._line = line  # tells apart two functions of one name
        #: The code that was read last. Numba cannot write out again what it has loaded.
        self.loaded: tuple[object, ...] | None = None
        self.is_cfunc = False

    def serve(self, kernel: Any) -> Any:
        """Make a jitted function look here first. Numba's cache stays off, should it ignore us."""
        kernel._cache = self
        return kernel

    def _path(self, key: object, suffix: str) -> Path:
        digest = hashlib.sha256(repr((key, self._recipe)).encode()).hexdigest()
        return self.cache_path / f"{self._name}.{digest[:20]}.{suffix}"

    @property
    def was_refused(self) -> bool:
        """Whether Numba has been noted to refuse this function. Finding that out takes seconds."""
        return self._path(self._stamp, "refused").exists()

    def note_refusal(self) -> None:
        """Note that, if the disk allows."""
        with contextlib.suppress(OSError):
            self.cache_path.mkdir(parents=True, exist_ok=True)
            self._path(self._stamp, "refused").touch()

    def _seal(self, path: Path, contents: bytes) -> bytes:
        return hashlib.sha256(self._stamp + path.name.encode() + contents).digest()

    def contents(self, signature: object, context: Any) -> bytes:
        """Return a file's contents if it is whole, and was compiled from today's sources."""
        path = self._path((signature, context.codegen().magic_tuple()), "nbc")
        stored = path.read_bytes() if path.is_file() else b""
        seal, contents = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
        return contents if seal == self._seal(path, contents) else b""

    def load_overload(self, signature: object, context: Any) -> object:
        """Return the code in those contents, if there are any."""
        with contextlib.suppress(Exception):
            if make_names_unique() and (contents := self.contents(signature, context)):
                compiled_for, code = pickle.loads(contents)
                if compiled_for == (signature, self._line):  # two types may print alike
                    result, self.loaded = _rebuilt(context, code, self.is_cfunc), code
                    return result
        return None

    def save_overload(self, signature: object, result: Any) -> None:
        """Store the code if it is portable, and the disk allows."""
        with contextlib.suppress(Exception):
            if not _is_portable(result):
                return
            path = self._path((signature, result.codegen.magic_tuple()), "nbc")
            contents = numba.core.serialize.dumps(((signature, self._line), result._reduce()))
            unfinished = path.with_suffix(f".{secrets.token_hex(4)}")
            try:
                self.cache_path.mkdir(parents=True, exist_ok=True)
                unfinished.write_bytes(self._seal(path, contents) + contents)
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)


def _is_portable(result: Any) -> bool:
    """Whether compiled code has unique names, and holds no address of this process."""
    return make_names_unique() and not (result.lifted or result.library.has_dynamic_globals)


def _rebuilt(context: Any, code: tuple[object, ...], is_cfunc: bool = False) -> object:
    if is_cfunc and numba.version_info.short <= _LAST_KNOWN:
        numba.core.runtime.rtsys.initialize(context)
    else:
        context.refresh()  # slower, as it also imports Numba's versions of all NumPy functions
    return numba.core.compiler.CompileResult._rebuild(context, *code)


def _files_of(
    function: FunctionType, stamp: bytes, compiler: Any, options: dict[str, Any]
) -> KernelFiles:
    name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
    ordered = {k: sorted(v) if isinstance(v, set) else v for k, v in sorted(options.items())}
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    code = function.__code__
    recipe = (compiler.__name__, ordered, code.co_code, numba.core.serialize.dumps(captured))
    return KernelFiles(folder_for(function), name, recipe, stamp, code.co_firstlineno)


def is_yet_to_be_stored(
    function: FunctionType, stamp: bytes, signature: object, options: dict[str, Any]
) -> bool:
    """Whether `stored_kernel` would compile this ``cfunc``, and could then keep it."""
    with contextlib.suppress(Exception):
        files = _files_of(function, stamp, numba.cfunc, options)
        context = numba.core.registry.cpu_target.target_context
        return make_names_unique() and not files.contents(signature, context)
    return False


def stored_kernel(
    function: FunctionType, stamp: bytes, compiler: Any, signatures: Any, options: dict[str, Any]
) -> Any:
    """Return ``compiler(signatures, **options)(function)`` with `KernelFiles`, or raise."""
    files = _files_of(function, stamp, compiler, options)
    if compiler is numba.cfunc:
        from numba.core.ccallback import CFunc

        kernel = CFunc(function, (signatures.args, signatures.return_type), {}, dict(options))
        files.is_cfunc = True
        files.serve(kernel).compile()
    elif compiler is numba.vectorize:
        kernel = compiler(**options)(function)
        kernel._dispatcher.cache = files
        for signature in signatures:
            kernel.add(signature)
        kernel.disable_compile()
    else:
        kernel = files.serve(compiler(signatures, **options)(function))
    return kernel


def _machine(kernel: Any) -> object:
    return _VERSIONS, kernel.targetctx.codegen().magic_tuple()


def exported(kernel: Any) -> bytes | None:
    """Return a kernel's only compilation, if it can be sent. Numba would pickle the source."""
    with contextlib.suppress(Exception):
        (result,) = kernel.overloads.values()
        if _is_portable(result):
            code = getattr(kernel._cache, "loaded", None) or result._reduce()
            return numba.core.serialize.dumps((_machine(kernel), code))
    return None


def imported(sent: bytes, stub: Callable[..., None]) -> Any:
    """Return that code as a kernel with the arguments of ``stub``; None if it cannot run here."""
    with contextlib.suppress(Exception):
        kernel = numba.njit(stub)
        machine, code = pickle.loads(sent)
        if machine == _machine(kernel) and make_names_unique():
            kernel.add_overload(_rebuilt(kernel.targetctx, code))
            kernel.disable_compile()
            return kernel
    return None

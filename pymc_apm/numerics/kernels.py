"""Kernels: compiled functions of arrays, which Python and other kernels call by their address.

A `Routine` is a kernel with its arguments, or a Python function without any. To a kernel both are
a C function of one pointer. So the chain is compiled once for all likelihoods, each kernel's code
exists once, and a call does not pay for passing its dozens of arrays.

A kernel's arguments are arrays, numbers, records, routines, lists of routines, and tuples of these.
An array without axes stands for the number that it holds at the time of the call.
Kernels pass ``np.int64(0)`` where a bare 0 would make Numba compile the callee twice.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from pymc_apm.numerics.caching import INNER, cached
from pymc_apm.numerics.sources import source_digest
from pymc_apm.numerics.vector_math import FAST
from pymc_apm.patches.machine_code import NO_ALLOCATION, is_yet_to_be_stored

#: A routine gives `RAISED` only if Python has raised an exception, which its callers pass on.
RAISED, DONE, DECLINED = range(3)
_OPTIONS = {**NO_ALLOCATION, **FAST}
#: For the functions that kernels are made of. Called from Python, they run as plain Python.
subroutine = register_jitable(**_OPTIONS, **INNER)
inline = numba.njit(inline="always", **FAST)

#: Named numbers that kernels and Python can both change: an item of a structured array.
Record = Any
#: Numba's types for a function's result and its arguments.
Signature = Any

_WORD = ir.IntType(64)
# This kind of C function keeps the interpreter's lock, and raises what a callee has raised.
_C_FUNCTION = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_CALL_PYTHON = ctypes.cast(ctypes.pythonapi.PyObject_CallNoArgs, ctypes.c_void_p).value or 0


class kernel:
    """Compiles a function that returns nothing, or else an integer or a boolean."""

    def __init__(self, function: Callable[..., Any]) -> None:
        assert isinstance(function, FunctionType)
        functools.update_wrapper(self, function)
        self.plain = function
        self._signatures: dict[Hashable, Signature] = {}
        self._compiled: dict[Signature, tuple[Any, Any]] = {}

    def __call__(self, *arguments: Any) -> int:
        return Routine(self, *arguments)()

    def __reduce__(self) -> str:
        return self.plain.__name__

    def signature(self, layout: Hashable, arguments: tuple[Any, ...]) -> Signature:
        """Return Numba's types for these arguments, whose ``layout`` decides them."""
        if layout not in self._signatures:
            result = types.none if self.plain.__annotations__["return"] is None else types.int64
            self._signatures[layout] = result(*map(numba.typeof, _as_received(arguments)))
        return self._signatures[layout]

    def needs_compiling(self, signature: Signature) -> bool:
        """Whether its code is neither in this process nor on disk, and could be stored."""
        stamp = signature not in self._compiled and source_digest(self.plain.__module__)
        return bool(stamp and is_yet_to_be_stored(self.plain, stamp, signature, _OPTIONS))

    def addresses(self, signature: Signature) -> tuple[int, int]:
        """Return those of the code that unpacks the arguments, and of the code that it calls."""
        if not (found := self._compiled.get(signature)):
            packed = types.CPointer(types.Tuple([signature.return_type, *signature.args]))
            found = self._compiled[signature] = (
                cached(numba.cfunc, types.int64(packed), **_OPTIONS)(_enter),
                cached(numba.cfunc, signature, **_OPTIONS)(self.plain),
            )
        return found[0].address, found[1].address


class Routine:
    """A function with all its arguments. It holds addresses, so it cannot be pickled.

    A kernel is compiled when its routine is first called, or is given to another.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function = function
        self.signature: Signature = None
        self._packed: list[_Packed] = []
        self._call: Callable[[], int] | None = None
        #: The C function and its one argument, where a kernel finds them.
        self._header = np.zeros(2, np.int64)
        if isinstance(function, kernel):
            self.bind(*arguments)
        else:
            self._python = functools.partial(function, *arguments)
            self._point_at(_CALL_PYTHON, id(self._python))

    def bind(self, *arguments: Any) -> None:
        """Give a kernel other arguments. Numbers, and the same objects as before, cost little."""
        before = self._packed[: len(arguments)]
        self._packed = [
            packed if packed and (packed.value is value or packed.takes(value)) else _Packed(value)
            for value, packed in itertools.zip_longest(arguments, before)
        ]
        if self._packed == before:
            return
        assert isinstance(self.function, kernel)
        signature = self.function.signature(tuple(p.layout for p in self._packed), arguments)
        if signature is not self.signature:
            self._addresses: tuple[int, int] | None = None
        self.signature = signature
        if self._call:
            self._link()

    def _link(self) -> Callable[[], int]:
        assert isinstance(self.function, kernel)
        entry, body = self._addresses = self._addresses or self.function.addresses(self.signature)
        self._words = _as_c_array([body, *(packed.address for packed in self._packed)])
        return self._point_at(entry, ctypes.addressof(self._words))

    def _point_at(self, function: int, argument: int) -> Callable[[], int]:
        self._header[:] = function, argument
        self._call = functools.partial(_c_function(function), argument)
        return self._call

    @property
    def address(self) -> int:
        """By which a kernel calls it."""
        if not self._call:
            self._link()
        return _address_of(self._header)

    def __call__(self) -> int:
        return (self._call or self._link())()

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("A routine belongs to one process.")


class Calls(dict[kernel, Routine]):
    """Calls kernels quickly, by remembering the arguments that each had the last time."""

    def __call__(self, function: kernel, *arguments: Any) -> int:
        if function in self:
            self[function].bind(*arguments)
        else:
            self[function] = Routine(function, *arguments)
        return self[function]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Calls, ()


def new_record(dtype: np.dtype) -> Record:
    """Return one that is all zeros."""
    return np.zeros(1, np.dtype((np.record, dtype)))[0]


def table_of(record: Record) -> np.ndarray:
    """Return the array that holds a record alone. Python reaches its numbers far sooner there."""
    return object.__getattribute__(record, "base")


def field_of(record: Record, name: str) -> np.ndarray:
    """Return one of a record's numbers as an array without axes."""
    return table_of(record)[name].reshape(())


def call(routine: Routine) -> int:
    """Call a routine from within a kernel."""
    return routine()


class _Packed:
    """An argument as machine words: where its arrays and numbers lie, and the arrays' sizes."""

    __slots__ = ("_held", "address", "layout", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        self._held: list[Any] = []  # so that the addresses stay valid
        words: list[int] = []
        #: Decides the argument's type in Numba, and is much quicker to find.
        self.layout = self._add(value, words)
        self._held.append(_as_c_array(words))
        self.address = ctypes.addressof(self._held[-1])

    def takes(self, value: Any) -> bool:
        """Put a number in the place of another of its type; return whether it is one."""
        if not (type(value) is type(self.value) and isinstance(value, int | float | np.number)):
            return False
        self.value = self._held[0][()] = value
        return True

    def _add(self, value: Any, words: list[int]) -> Hashable:
        if isinstance(value, tuple):
            return type(value), *(self._add(item, words) for item in value)
        self._held.append(array := _as_array(value))
        words += (_address_of(array), *array.shape, *array.strides)
        flags = array.flags
        order = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return array.dtype, array.ndim, order, flags.writeable


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, Routine):
        return np.array(value.address)
    if isinstance(value, list):
        return np.array([routine.address for routine in value], np.int64)
    if isinstance(value, np.record):
        return table_of(value).reshape(())
    return np.asarray(value)


def _as_received(value: Any) -> Any:
    """Return something of the type that an argument has inside a kernel."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_received, value))
    array = _as_array(value)
    return array if array.ndim else array[()]


def _address_of(array: np.ndarray) -> int:
    return array.ctypes.data


def _as_c_array(words: list[int]) -> ctypes.Array:
    return (ctypes.c_int64 * len(words))(*words)


_c_function = functools.cache(_C_FUNCTION)


def _words_at(builder: Any, address: Any) -> Iterator[Any]:
    """Yield the loads of consecutive words."""
    pointer = builder.inttoptr(address, _WORD.as_pointer())
    for place in range(2**31):
        yield builder.load(builder.gep(pointer, [_WORD(place)]))


def _unpacked(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Write the code that undoes `_Packed`."""
    if isinstance(kind, types.BaseTuple):
        items = [_unpacked(context, builder, item, words) for item in kind]
        return context.make_tuple(builder, kind, items)
    item = context.get_data_type(kind.dtype if isinstance(kind, types.Array) else kind)
    data = builder.inttoptr(next(words), item.as_pointer())
    if not isinstance(kind, types.Array):
        return context.unpack_value(builder, kind, data)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [next(words) for _ in range(kind.ndim)]
    array = context.make_array(kind)(context, builder)
    size = context.get_abi_sizeof(item)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


@intrinsic
def _unpack_and_call(typing_context: Any, pointer: Any) -> Any:
    result, *kinds = pointer.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = _words_at(builder, builder.ptrtoint(values[0], _WORD))
        address = next(words)
        arguments = [
            _unpacked(context, builder, kind, _words_at(builder, next(words))) for kind in kinds
        ]
        kind = ir.FunctionType(context.get_value_type(result), [item.type for item in arguments])
        returned = builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)
        return _WORD(DONE) if result == types.none else returned

    return types.int64(pointer), generate


def _enter(words):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return _unpack_and_call(words)


@intrinsic
def _call_header(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, kind = _words_at(builder, values[0]), ir.FunctionType(_WORD, [_WORD])
        return builder.call(builder.inttoptr(next(words), kind.as_pointer()), [next(words)])

    return types.int64(types.int64), generate


@overload(call, inline="always")
def _compiled_call(routine):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return lambda routine: _call_header(routine)

"""Arithmetic for kernels, which allocate nothing."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from pymc_apm.arrays import Array
from pymc_apm.numerics.caching import INNER
from pymc_apm.numerics.kernels import subroutine
from pymc_apm.patches.machine_code import NO_ALLOCATION

#: Like `subroutine`, but sums may be taken in any order, so that they vectorise.
summing = register_jitable(fastmath={"contract", "reassoc"}, **NO_ALLOCATION, **INNER)


def copy_into(out: Array, source: Array) -> None:
    """Fill ``out`` from ``source``, which is as long. Both are contiguous floats."""
    out[:] = source


@intrinsic
def _move_memory(typing_context: Any, out: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to, of = (context.make_array(out)(context, builder, value) for value in values)
        size = builder.mul(to.nitems, to.itemsize)
        kinds = [to.data.type, of.data.type, size.type]
        move = builder.module.declare_intrinsic("llvm.memmove", kinds)
        builder.call(move, [to.data, of.data, size, ir.IntType(1)(0)])
        return context.get_dummy_value()

    return (types.none(out, source), generate) if out == source == types.float64[::1] else None


@overload(copy_into, jit_options=NO_ALLOCATION | INNER)
def _compiled_copy(out, source):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    # As loops, the dozens of copies in NUTS would take seconds to compile.
    return lambda out, source: _move_memory(out, source)


@subroutine
def add_multiple(out: Array, factor: float, source: Array) -> None:
    """Add ``factor * source`` to the start of ``out``."""
    for i in range(source.size):
        out[i] += factor * source[i]


@summing
def dot(first: Array, second: Array) -> float:
    """Return the inner product over the length of ``first``."""
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@subroutine
def log_add(first: float, second: float) -> float:
    """Return log(exp(first) + exp(second))."""
    larger = max(first, second)
    return larger + math.log1p(math.exp(-abs(first - second))) if larger > -math.inf else larger

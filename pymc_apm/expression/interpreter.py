"""The compiled loop that runs a program over a range of rows.

An instruction is (operation, out, a, b, c, moving, length): four addresses in one array of floats,
and bits that say which of them move along with the row. Rows go in chunks that fit the cache. An
instruction with a length of its own covers that many values instead.

`nodes.evaluate` is its plain twin.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.expression import operations
from pymc_apm.numerics import vector_math
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.kernels import inline, subroutine
from pymc_apm.numerics.special import special_address
from pymc_apm.numerics.vector_math import FAST, any_exp, any_log

CHUNK, WIDTH = 256, 7
_NAMES: tuple[str, ...] = (
    "copy",
    "fill",
    "gather",
    "scatter",
    "lookup",
    "running",
    "columns_times",
    "rows_times",
)
_NAMES += tuple(operations.NUMPY)
OPCODES = {name: number for number, name in enumerate(_NAMES)}
(
    COPY, FILL, GATHER, SCATTER, LOOKUP, RUNNING, COLUMNS_TIMES, ROWS_TIMES,
    ADD, SUB, MUL, DIV, NEG, SQR, SQRT, EXP, LOG, LOG1P, SOFTPLUS, SIGMOID, LOGADDEXP, ABS, FLOOR,
    MAX, LT, LE, EQ, AND, OR, NOT, SWITCH, OPAQUE, FINITE, DIFFERING_BITS,
    GAMMALN, POW, FLOORDIV, MOD, ARCTAN2,
    SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN, TANH, ARCSINH, EXPM1, RINT, LOG2, LOG10, FIRST_SPECIAL,
) = range(52)  # fmt: skip
#: The places of this interpreter and of the normal quantile function among the `routines`.
RUN, NDTRI = 0, 1

_ARITIES = np.array(list(operations.SPECIAL.values()))
_LOG_GAMMAS = special.gammaln(np.arange(1024.0))
_INTS, _FLOATS = types.CPointer(types.int64), types.CPointer(types.float64)


class Machine(NamedTuple):
    """What `run` needs. The memory begins with the vector of coefficients."""

    code: Array
    starts: Array  # of each program in the code
    memory: Array
    places: Array  # that the instructions gather from and scatter to
    routines: Array  # this process's `routines`
    runs: Array  # by program: how often it has run, and over how many rows in all


@intrinsic
def call_special(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a function of SciPy by its address, which unlike its name can be cached."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        kind = ir.FunctionType(ir.DoubleType(), [*(f.type for f in floats), ir.IntType(32)])
        function = builder.inttoptr(values[0], kind.as_pointer())
        return builder.call(function, [*floats, ir.IntType(32)(0)])

    return types.float64(address, arguments), generate


@intrinsic
def _call_interpreter(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for place, kind in enumerate(arguments):
            value = builder.extract_value(values[1], place)
            is_array = isinstance(kind, types.Array)
            passed.append(
                context.make_array(kind)(context, builder, value).data if is_array else value
            )
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)
        return context.get_dummy_value()

    return types.none(address, arguments), generate


@intrinsic
def leading_zeros(typing_context: Any, number: Any) -> Any:
    """Count the zero bits before the first one of a 64-bit integer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctlz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@inline
def run(machine: Machine, program: int, first: int, last: int) -> None:
    """Run a program. Going by address keeps the interpreter out of each caller's code."""
    code, starts, memory, places, routines, runs = machine
    runs[program, 0] += 1
    runs[program, 1] += last - first
    span = (
        np.int64(starts[program]),
        np.int64(starts[program + 1]),
        np.int64(first),
        np.int64(last),
    )
    _call_interpreter(routines[RUN], (code, memory, places, routines, *span))


@inline
def ndtri(machine: Machine, chance: float) -> float:
    """Return the standard normal quantile."""
    return call_special(machine.routines[NDTRI], (chance,))


@subroutine
def add_into(out: Array, homes: Array, values: Array) -> None:
    """Add ``values[i]`` to ``out[homes[i]]``."""
    done = homes.size // 4 * 4 if out.size == 1 else 0
    if done:  # through memory, each addition would wait for the one before
        a = b = c = d = 0.0
        for i in range(done // 4):
            a, b = a + values[4 * i], b + values[4 * i + 1]
            c, d = c + values[4 * i + 2], d + values[4 * i + 3]
        out[0] += (a + b) + (c + d)
    for i in range(np.uint64(done), np.uint64(homes.size)):
        out[homes[i]] += values[i]


@numba.njit(**FAST)
def _one_at_a_time(op: int, x: float, y: float, z: float, routines: Any) -> float:
    if op >= FIRST_SPECIAL:
        address, arity = routines[2 + op - FIRST_SPECIAL], _ARITIES[op - FIRST_SPECIAL]
        if arity == 1:
            return call_special(address, (x,))
        return call_special(address, (x, y)) if arity == 2 else call_special(address, (x, y, z))
    if op <= ARCTAN2:
        if op <= FLOORDIV:
            return x**y if op == POW else _floor_divide(x, y)
        return np.mod(x, y) if op == MOD else math.atan2(x, y)
    if op <= TAN:
        return math.sin(x) if op == SIN else math.cos(x) if op == COS else math.tan(x)
    if op <= ARCTAN:
        return math.asin(x) if op == ARCSIN else math.acos(x) if op == ARCCOS else math.atan(x)
    if op <= ARCSINH:
        return math.tanh(x) if op == TANH else math.asinh(x)
    if op <= RINT:
        return math.expm1(x) if op == EXPM1 else np.rint(x)
    return np.log2(x) if op == LOG2 else np.log10(x)


def _interpret(code, m, places, routines, begin, end, first, last):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    for row in range(first, last, CHUNK):
        for at in range(begin * WIDTH, end * WIDTH, WIDTH):
            op, moving = code[at], code[at + 5]
            o, a = code[at + 1] + row * (moving & 1), code[at + 2] + row * (moving >> 1 & 1)
            b, c = code[at + 3] + row * (moving >> 2 & 1), code[at + 4] + row * (moving >> 3 & 1)
            n = code[at + 6] or min(CHUNK, last - row)
            # fmt: off
            if op == ADD:
                for i in range(n): m[o + i] = m[a + i] + m[b + i]
            elif op == SUB:
                for i in range(n): m[o + i] = m[a + i] - m[b + i]
            elif op == MUL:
                for i in range(n): m[o + i] = m[a + i] * m[b + i]
            elif op == DIV:
                for i in range(n): m[o + i] = m[a + i] / m[b + i]
            elif op == NEG:
                for i in range(n): m[o + i] = -m[a + i]
            elif op == SQR:
                for i in range(n): m[o + i] = m[a + i] * m[a + i]
            elif op == SQRT:
                for i in range(n): m[o + i] = np.sqrt(m[a + i])
            elif op == EXP:
                for i in range(n): m[o + i] = any_exp(m[a + i])
            elif op == LOG:
                for i in range(n): m[o + i] = any_log(m[a + i])
            elif op == LOG1P:
                for i in range(n): m[o + i] = _log1p(m[a + i])
            elif op == SOFTPLUS:
                for i in range(n): m[o + i] = _softplus(m[a + i])
            elif op == SIGMOID:
                for i in range(n): m[o + i] = 1 / (1 + any_exp(-m[a + i]))
            elif op == LOGADDEXP:
                for i in range(n): m[o + i] = _logaddexp(m[a + i], m[b + i])
            elif op == ABS:
                for i in range(n): m[o + i] = abs(m[a + i])
            elif op == FLOOR:
                for i in range(n): m[o + i] = np.floor(m[a + i])
            elif op == MAX:
                for i in range(n): m[o + i] = np.maximum(m[a + i], m[b + i])
            elif op == LT:
                for i in range(n): m[o + i] = m[a + i] < m[b + i]
            elif op == LE:
                for i in range(n): m[o + i] = m[a + i] <= m[b + i]
            elif op == EQ:
                for i in range(n): m[o + i] = m[a + i] == m[b + i]
            elif op == AND:
                for i in range(n): m[o + i] = (m[a + i] != 0) & (m[b + i] != 0)
            elif op == OR:
                for i in range(n): m[o + i] = (m[a + i] != 0) | (m[b + i] != 0)
            elif op == NOT:
                for i in range(n): m[o + i] = m[a + i] == 0
            elif op == SWITCH:
                for i in range(n): m[o + i] = _choose(m[a + i], m[b + i], m[c + i])
            elif op == FINITE:
                for i in range(n): m[o + i] = _choose(abs(m[a + i]) < np.inf, m[a + i], 0.0)
            elif op == COPY or op == OPAQUE:  # noqa: SIM109
                for i in range(n): m[o + i] = m[a + i]
            elif op == FILL:
                value = m[a]
                for i in range(n): m[o + i] = value
            elif op == GATHER:
                for i in range(n): m[o + i] = m[a + places[b + i]]
            elif op == SCATTER:
                for i in range(n): m[o + places[b + i]] += m[a + i]
            elif op == LOOKUP:
                for i in range(n): m[o + i] = m[b + int(m[a + i])] if 0 <= m[a + i] < c else np.nan
            elif op == RUNNING:
                value = 0.0
                for i in range(n): m[o + i] = value = m[a + i] + _choose(m[b + i], 0.0, value)
            elif op == COLUMNS_TIMES:  # of the matrix at a, with c columns, and the vector at b
                for i in range(n): m[o + i] = 0.0
                for k in range(c):
                    value, column = m[b + k], a + k * n
                    for i in range(n): m[o + i] += value * m[column + i]
            elif op == ROWS_TIMES:
                for i in range(n): m[o + i] = _dot(m, a + i * c, b, c)
            elif op == DIFFERING_BITS:
                for i in range(n): m[o + i] = 64 - leading_zeros(int(m[a + i]) ^ int(m[b + i]))
            elif op == GAMMALN:
                for i in range(n): m[o + i] = _gammaln(m[a + i])
            else:
                for i in range(n):
                    m[o + i] = _one_at_a_time(op, m[a + i], m[b + i], m[c + i], routines)
            # fmt: on


_scalar = numba.njit(forceinline=True, **FAST)


@_scalar
def _dot(m: Any, first: int, second: int, count: int) -> float:
    """Add in four strands, or each addition would wait for the one before."""
    a = b = c = d = 0.0
    for k in range(0, count - 3, 4):
        a, b = a + m[first + k] * m[second + k], b + m[first + k + 1] * m[second + k + 1]
        c, d = c + m[first + k + 2] * m[second + k + 2], d + m[first + k + 3] * m[second + k + 3]
    for k in range(count // 4 * 4, count):
        a += m[first + k] * m[second + k]
    return (a + b) + (c + d)


@_scalar
def _choose(condition: float, first: float, second: float) -> float:
    return first if condition != 0 else second


@_scalar
def _softplus(x: float) -> float:
    return _choose(x != x, x, vector_math.softplus(x))


@_scalar
def _log1p(x: float) -> float:
    rounded = 1 + x
    correction = _choose(0 < rounded < np.inf, (x - (rounded - 1)) / rounded, 0.0)
    return any_log(rounded) + correction


@_scalar
def _logaddexp(x: float, y: float) -> float:
    return np.maximum(x, y) + _softplus(_choose(x == y, 0.0, -abs(x - y)))


@_scalar
def _floor_divide(x: float, y: float) -> float:
    """Numba's own differs from NumPy's at infinities."""
    whole = -1.0 * (x * y < 0) if abs(y) == np.inf else np.floor_divide(x, y)
    return whole + (x - x) if y else x / y


@_scalar
def _gammaln(x: float) -> float:
    return _LOG_GAMMAS[np.uint64(x)] if 0 <= x < 1024 and x == np.floor(x) else math.lgamma(x)


@functools.cache
def _interpreter() -> Any:
    signature = types.void(_INTS, _FLOATS, _INTS, _INTS, *[types.int64] * 4)
    return cached(numba.cfunc, signature, **FAST)(_interpret)


@functools.cache
def routines() -> Array:
    """Return this process's addresses of the interpreter and of the functions that it calls."""
    specials = (("ndtri", 1), *operations.SPECIAL.items())
    return np.array([_interpreter().address, *(special_address(*item) for item in specials)])

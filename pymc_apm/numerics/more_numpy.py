"""Functions of NumPy and SciPy that Numba lacks, or has only in part."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.numerics.fast_random import by_types, is_none
from pymc_apm.numerics.special import compiled_ufunc

_REDUCTIONS = ("mean", "prod", "max", "min", "any", "all", "std", "var")
_provided = functools.partial(by_types, jit_options={"error_model": "numpy"})


def _along(reduce: Any, in_numpy: Callable[[Array], Array] | None = None) -> Any:
    """Return a reduction that takes ``axis=`` on a matrix.

    One that keeps the length of that axis must come with its original, ``in_numpy``.
    """
    one = numba.njit(lambda values: reduce(values))

    def along(a: Any, axis: Any = None) -> Any:
        if _is_tuple_of_arrays(a):
            return lambda a, axis=None: provided(np.stack(a), axis)
        if is_none(axis) or a.ndim == 1:
            return lambda a, axis=None: one(a)

        def by_row(a: Any, axis: Any = None) -> Any:
            rows = a.T if axis % 2 == 0 else a
            return np.array([one(rows[i]) for i in range(len(rows))])

        # NumPy's result may be wider than its argument, as when truths are counted.
        kind = in_numpy(np.ones(1, a.dtype.name)).dtype.type if in_numpy else None

        def in_place(a: Any, axis: Any = None) -> Any:
            out = a.astype(kind)
            rows = out.T if axis % 2 == 0 else out
            for i in range(len(rows)):
                rows[i] = one(rows[i])
            return out

        return None if a.ndim != 2 else in_place if in_numpy else by_row

    provided = _provided(along)
    return provided if in_numpy else _with_keepdims(provided)


def _with_keepdims(reduce: Any) -> Any:
    def keeping(a: Any, axis: Any = None, keepdims: Any = False) -> Any:
        if keepdims is False or isinstance(keepdims, types.Omitted) or not keepdims.literal_value:
            return lambda a, axis=None, keepdims=False: reduce(a, axis)
        return lambda a, axis=None, keepdims=False: np.expand_dims(reduce(a, axis), axis)

    return _provided(keeping, prefer_literal=True)


def _is_tuple_of_arrays(argument: types.Type) -> bool:
    is_tuple = isinstance(argument, types.BaseTuple) and len(argument)
    return bool(is_tuple) and all(isinstance(item, types.Array) for item in argument)


@_provided
def _sum(a: Any, axis: Any = None) -> Any:
    if _is_tuple_of_arrays(a):
        return lambda a, axis=None: _sum(np.stack(a), axis)
    if is_none(axis) or getattr(a, "ndim", 1) == 1:
        return lambda a, axis=None: np.sum(np.asarray(a))
    return lambda a, axis=None: a.sum(axis=axis % a.ndim)


@_provided
def _clip(a: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    """NumPy has two names for each bound."""
    body = "a"
    for name, bound in {"a_min": a_min, "min": min, "a_max": a_max, "max": max}.items():
        if not is_none(bound):
            body = f"np.{'maximum' if name.endswith('min') else 'minimum'}({body}, {name})"
    return eval(f"lambda a, a_min=None, a_max=None, min=None, max=None: {body}")


@_provided
def _round(a: Any, decimals: Any = 0) -> Any:
    if isinstance(getattr(a, "dtype", a), types.Float):
        return lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals
    return lambda a, decimals=0: np.round(a, decimals)


@_provided
def matmul(a: Any, b: Any) -> Any:
    """Multiply vectors or matrices of any type. Numba's own takes only floats."""
    kind = np.result_type(a.dtype.name, b.dtype.name).type

    def of_matrices(a: Any, b: Any) -> Any:
        if a.shape[1] != b.shape[0]:
            raise ValueError("matmul: the inner dimensions differ")
        out = np.zeros((a.shape[0], b.shape[1]), kind)
        for i in range(a.shape[0]):
            for k in range(a.shape[1]):
                for j in range(b.shape[1]):
                    out[i, j] += a[i, k] * b[k, j]
        return out

    if a.dtype == b.dtype == types.float64:
        return lambda a, b: np.ascontiguousarray(a) @ np.ascontiguousarray(b)
    if a.ndim == b.ndim == 1:
        return lambda a, b: (a * b).sum()
    if b.ndim == 1:
        return lambda a, b: matmul(a, np.expand_dims(b, 1)).ravel()
    return (lambda a, b: matmul(np.expand_dims(a, 0), b)[0]) if a.ndim == 1 else of_matrices


@_provided
def added(items: Any) -> Any:
    """Python's ``sum``, for a tuple of arrays and numbers of any types."""
    if not isinstance(items, types.BaseTuple):
        return lambda items: sum(items)
    return eval("lambda items: 0" + "".join(f" + items[{k}]" for k in range(len(items))))


@_provided
def _astype(a: Any, dtype: Any, copy: Any = True) -> Any:
    if isinstance(a, types.Array):
        return lambda a, dtype, copy=True: a.astype(dtype)
    return lambda a, dtype, copy=True: np.full(1, a).astype(dtype)[0]


@numba.njit(error_model="numpy")
def _log_sum_exp(values: Array) -> float:
    largest = values.max()
    return largest + np.log(np.exp(values - largest).sum()) if abs(largest) < np.inf else largest


@numba.njit(error_model="numpy")
def _softmax(values: Array) -> Array:
    return np.exp(values - _log_sum_exp(values))


@_provided
def _tile(A: Any, reps: Any) -> Any:
    def tiled(A: Any, reps: Any) -> Any:
        values = np.atleast_2d(np.asarray(A))
        (height, width), (down, across) = values.shape, reps
        out = np.empty((down * height, across * width), values.dtype)
        for i in range(len(out)):
            for j in range(out.shape[1]):
                out[i, j] = values[i % height, j % width]
        return out

    if isinstance(reps, types.Integer):
        if getattr(A, "ndim", 1) == 2:
            return lambda A, reps: _tile(A, (1, reps))
        return lambda A, reps: _tile(A, (1, reps))[0]
    return tiled


@_provided
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    if isinstance(fill_value, types.Number | types.Boolean):
        return lambda shape, fill_value, dtype=None: np.full(shape, fill_value, dtype)
    return lambda shape, fill_value, dtype=None: _array(
        np.broadcast_to(np.asarray(fill_value), shape), dtype
    )


@numba.njit
def _rows(arrays: Any) -> Array:
    out = np.empty((len(arrays), *arrays[0].shape), arrays[0].dtype)
    for i in range(len(arrays)):
        if arrays[i].shape != arrays[0].shape:
            raise ValueError("all input arrays must have the same shape")
        out[i] = arrays[i]
    return out


def _is_list_of_vectors(argument: types.Type) -> bool:
    return isinstance(argument, types.List) and getattr(argument.dtype, "ndim", 0) == 1


@_provided
def _column_stack(tup: Any) -> Any:
    if _is_list_of_vectors(tup):
        return lambda tup: _rows(tup).T.copy()
    return lambda tup: np.column_stack(tup)


@_provided
def _vstack(tup: Any) -> Any:
    return (lambda tup: _rows(tup)) if _is_list_of_vectors(tup) else lambda tup: np.vstack(tup)


@_provided
def _stack(arrays: Any, axis: Any = 0) -> Any:
    if _is_list_of_vectors(arrays):
        return lambda arrays, axis=0: _rows(arrays).T.copy() if axis % 2 else _rows(arrays)
    return lambda arrays, axis=0: np.stack(arrays, axis)


@_provided
def _array(object: Any, dtype: Any = None) -> Any:
    if _is_tuple_of_arrays(object):
        return lambda object, dtype=None: _array(np.stack(object), dtype)
    if isinstance(object, types.Array):
        if is_none(dtype):
            return lambda object, dtype=None: object.copy()
        return lambda object, dtype=None: object.astype(dtype)
    if _is_list_of_vectors(object) and is_none(dtype):
        return lambda object, dtype=None: _rows(object)
    return lambda object, dtype=None: np.array(object, dtype)


@functools.cache
def replacements() -> dict[Any, Any]:
    """Map each function to its stand-in."""
    reductions = [np.nansum, np.nanmean, *(getattr(np, name) for name in _REDUCTIONS)]
    gamma, binom = compiled_ufunc(special.gamma), compiled_ufunc(special.binom)
    return {
        **{function: _along(function) for function in reductions},
        np.cumsum: _along(np.cumsum, np.cumsum),
        special.logsumexp: _along(_log_sum_exp),
        special.softmax: _along(_softmax, special.softmax),
        special.factorial: numba.vectorize(lambda n: 0.0 if n < 0 else gamma(n + 1.0)),
        special.comb: numba.vectorize(lambda n, k: binom(n, k) if 0 <= k <= n else 0.0),
        np.tile: _tile,
        np.full: _full,
        np.column_stack: _column_stack,
        np.vstack: _vstack,
        np.stack: _stack,
        np.array: _array,
        np.sum: _with_keepdims(_sum),
        np.clip: _clip,
        np.round: _round,
        np.around: _round,
        np.matmul: matmul,
        np.dot: matmul,
    }


def methods() -> dict[str, Any]:
    """Map the name of each method of an array to a stand-in that takes the array first."""
    names = (*_REDUCTIONS, "sum", "cumsum", "clip", "round", "dot")
    found = {name: replacements()[getattr(np, name)] for name in names}
    return found | {"astype": _astype}

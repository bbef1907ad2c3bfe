"""Functions of NumPy and SciPy that Numba lacks, or has only in part."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload
from scipy import special

from pymc_apm.arrays import Array
from pymc_apm.numerics.fast_random import is_none
from pymc_apm.numerics.special import compiled_ufunc


def _provided(choose: Callable[..., Any]) -> Any:
    """Return a function for compiled code, whose body ``choose`` picks from the argument types."""

    def function(*arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("It exists in compiled code only.")

    function.__name__ = choose.__name__
    overload(function, strict=False, jit_options={"error_model": "numpy"})(choose)
    return function


def _along(reduce: Any, keeps_length: bool = False) -> Any:
    """Return a reduction that takes ``axis=`` on a matrix."""
    one = numba.njit(lambda values: reduce(values))

    def along(a: Any, axis: Any = None) -> Any:
        if is_none(axis) or a.ndim == 1:
            return lambda a, axis=None: one(a)

        def by_row(a: Any, axis: Any = None) -> Any:
            rows = a.T if axis % 2 == 0 else a
            return np.array([one(rows[i]) for i in range(len(rows))])

        def in_place(a: Any, axis: Any = None) -> Any:
            out = a.copy()
            rows = out.T if axis % 2 == 0 else out
            for i in range(len(rows)):
                rows[i] = one(rows[i])
            return out

        return None if a.ndim != 2 else in_place if keeps_length else by_row

    return _provided(along)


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
        is_matrix = getattr(A, "ndim", 1) == 2
        return (
            (lambda A, reps: _tile(A, (1, reps)))
            if is_matrix
            else (lambda A, reps: _tile(A, (1, reps))[0])
        )
    return tiled


@_provided
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    if isinstance(fill_value, types.Number | types.Boolean):
        return lambda shape, fill_value, dtype=None: np.full(shape, fill_value, dtype)
    if is_none(dtype):
        return lambda shape, fill_value, dtype=None: np.broadcast_to(
            np.asarray(fill_value), shape
        ).copy()
    return lambda shape, fill_value, dtype=None: np.broadcast_to(
        np.asarray(fill_value), shape
    ).astype(dtype)


@numba.njit
def _rows(arrays: Any) -> Array:
    out = np.empty((len(arrays), *arrays[0].shape), arrays[0].dtype)
    for i in range(len(arrays)):
        if arrays[i].shape != arrays[0].shape:
            raise ValueError("all input arrays must have the same shape")
        out[i] = arrays[i]
    return out


def _is_list_of_vectors(argument: Any) -> bool:
    return isinstance(argument, types.List) and getattr(argument.dtype, "ndim", 0) == 1


@_provided
def _column_stack(tup: Any) -> Any:
    return (
        (lambda tup: _rows(tup).T.copy())
        if _is_list_of_vectors(tup)
        else lambda tup: np.column_stack(tup)
    )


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
    if _is_list_of_vectors(object) and is_none(dtype):
        return lambda object, dtype=None: _rows(object)
    return lambda object, dtype=None: np.array(object, dtype)


def replacements() -> dict[Any, Any]:
    """Map each function to its stand-in."""
    reductions = (
        np.nansum,
        np.nanmean,
        np.mean,
        np.prod,
        np.max,
        np.min,
        np.any,
        np.all,
        np.std,
        np.var,
    )
    gamma, binom = compiled_ufunc(special.gamma), compiled_ufunc(special.binom)
    return {
        **{function: _along(function) for function in reductions},
        np.cumsum: _along(np.cumsum, keeps_length=True),
        special.logsumexp: _along(_log_sum_exp),
        special.softmax: _along(_softmax, keeps_length=True),
        special.factorial: numba.vectorize(lambda n: 0.0 if n < 0 else gamma(n + 1.0)),
        special.comb: numba.vectorize(lambda n, k: binom(n, k) if 0 <= k <= n else 0.0),
        np.tile: _tile,
        np.full: _full,
        np.column_stack: _column_stack,
        np.vstack: _vstack,
        np.stack: _stack,
        np.array: _array,
    }

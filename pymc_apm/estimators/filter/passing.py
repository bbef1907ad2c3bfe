"""How ``params`` reaches compiled code, which reads it as ``params["name"]``."""

import collections
import operator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Values


def record_type(values: Values) -> np.dtype:
    """Return the record dtype through which compiled code reads ``values["name"]``."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    fields = [(name, array.dtype, array.shape) for name, array in arrays.items()]
    return np.dtype(fields or [("", np.dtype(int), ())], align=True)


def as_record(values: Values, dtype: np.dtype | None = None) -> Array:
    """Return ``values`` as an array of one record."""
    records = np.zeros(1, dtype or record_type(values))
    for name, value in values.items():
        records[name] = value
    return records


class AsRecord:
    """As a record, whose type holds the length of each array."""

    def __init__(self, params: Values) -> None:
        self.form = self.form_of(params)

    form_of = staticmethod(record_type)

    def pack(self, params: Values) -> Any:
        return as_record(params, self.form)

    def unpacker(self) -> Any:
        """Return the compiled function that undoes `pack`."""
        return numba.njit(lambda records: records[0])


class AsTuple:
    """As a named tuple, so that inputs of any length can share their code."""

    def __init__(self, params: Values) -> None:
        self.form = self.form_of(params)

    @staticmethod
    def form_of(params: Values) -> Any:
        return tuple(
            (name, np.asarray(value).dtype, np.ndim(value)) for name, value in params.items()
        )

    def pack(self, params: Values) -> Any:
        return (*(np.ascontiguousarray(v) if np.ndim(v) else v for v in params.values()), 0)

    def unpacker(self) -> Any:
        """Return the compiled function that undoes `pack`."""
        names = [name for name, _, _ in self.form]
        kind: Any = collections.namedtuple("params", [*names, "_"], rename=True)  # type: ignore[misc]
        kind.param_names = names  # type: ignore[attr-defined]
        return numba.njit(lambda values: kind(*values))


@overload(operator.getitem, prefer_literal=True, strict=False)
def _by_name(params: Any, name: Any) -> Any:
    names = getattr(getattr(params, "instance_class", None), "param_names", ())
    if isinstance(name, types.StringLiteral) and name.literal_value in names:
        place = names.index(name.literal_value)
        return lambda params, name: params[place]
    return None

"""NumPy's Generator inside compiled code: subtypes with samplers of our own, and a safe way in.

If Numba's layout of it changes, whatever uses these fails to compile.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, register_model

try:
    from numba.core.cgutils import create_struct_proxy
    from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel as _Model
    from numba.np.random.generator_core import next_uint64
except ImportError:
    create_struct_proxy = _Model = next_uint64 = None

PLAIN = numba.typeof(np.random.default_rng(0))
#: Numba's names for the first members of NumPy's C struct ``bitgen_t``.
_MEMBERS = ("state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
_BitGenerator = ctypes.c_ssize_t * len(_MEMBERS)


class Subtype(type(PLAIN)):  # type: ignore[misc]
    """Numba's type of a Generator. A subclass can be given other methods."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __init_subclass__(cls) -> None:
        register_model(cls)(_Model)


def conversion_to(kind: numba.types.Type) -> Any:
    """Return the function by which compiled code passes a Generator on under another type."""

    def relabel(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, kind, arguments[0])
        return arguments[0]

    return intrinsic(lambda typing_context, rng: (kind(rng), relabel))


def addresses_of(rng: np.random.Generator) -> tuple[int, ...]:
    """Return what `generator_at` needs. Keep ``rng`` alive while they are used.

    Given a Generator itself, Numba reads it by Python calls, and crashes if Ctrl-C stops one.
    """
    return id(rng), *_BitGenerator.from_address(rng.bit_generator.ctypes.bit_generator.value)[:]


@intrinsic
def generator_at(typing_context: Any, addresses: Any) -> Any:
    """Return the Generator with these addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        model = context.data_model_manager[PLAIN].get_model(0)
        if set(model._fields) != {"parent", "state_address", "bit_generator", *_MEMBERS}:
            raise numba.UnsupportedError("This version of Numba lays out a Generator differently.")
        rng = create_struct_proxy(PLAIN)(context, builder)
        bits = create_struct_proxy(model.fe_type)(context, builder)
        rng.parent = builder.inttoptr(builder.extract_value(arguments[0], 0), rng.parent.type)
        for place, member in enumerate(_MEMBERS, 1):
            setattr(bits, member, builder.extract_value(arguments[0], place))
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()

    return PLAIN(addresses), generate

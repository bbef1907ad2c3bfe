"""Making the user's functions fit for Numba.

The *strict* dialect is what Numba compiles as it stands. The *natural* one adds plain helpers,
SciPy, more of NumPy and `patches.idioms`. The first compiles sooner, so a filter that is fit for
it always uses it. Either may differ from NumPy, which `comparison` looks for.
"""

import functools
import inspect
from types import CellType, FunctionType, ModuleType
from typing import Any, ClassVar

import numba
import numpy as np
from numba.extending import is_jitted

from pymc_apm.estimators.filter.outside import is_own_function, plain
from pymc_apm.estimators.filter.passing import as_record
from pymc_apm.estimators.filter.same_draws import with_compiled_draws
from pymc_apm.mcmc.captured import ABSENT, as_numbers, cell_value, is_library, names_in
from pymc_apm.numerics import densities, more_numpy, special
from pymc_apm.numerics.array_random import ROW_GENERATOR, as_rows
from pymc_apm.numerics.caching import INNER
from pymc_apm.numerics.fast_numpy import fast_numpy, module_like
from pymc_apm.patches.compiling import rewriting_options, settings_of

#: The modules through which a value was reached, which may refer to each other.
_Modules = tuple[ModuleType, ...]


class Strict:
    """Copies functions for one compilation.

    Numba helpers are copied too: the originals would keep the values they were first compiled with.
    """

    generator, convert = ROW_GENERATOR, as_rows
    is_natural, in_numpy = False, staticmethod(with_compiled_draws)
    options: ClassVar[dict[str, Any]] = {"error_model": "numpy", "boundscheck": True, **INNER}

    def __init__(self, is_double: bool) -> None:
        # The faster exp and log are for doubles, and would change the type of single states.
        self._numpy = fast_numpy() if is_double else np
        self._done: dict[Any, Any] = {}

    def role(self, function: Any) -> Any:
        """Return one of the filter's functions, jitted; None if it is of a kind that cannot be."""
        if not inspect.isfunction(plain(function)):
            return None
        copy = _empty_copy(plain(function))
        self._fill(copy, plain(function), True)
        return numba.njit(copy, **self.options)

    @staticmethod
    def in_python(functions: dict[str, Any], outside: list[Any]) -> dict[str, Any]:
        """Return the functions as plain Python, given all the values that they read."""
        if not any(map(is_jitted, outside)):
            return functions
        copier = _Python(is_double=False)
        return {role: copier.role(function) for role, function in functions.items()}

    def _fill(self, copy: FunctionType, function: FunctionType, is_ours: bool) -> None:
        """Give a copy its globals and its closure; ``is_ours`` unless the user decorated it."""
        names, space = names_in(function.__code__), copy.__globals__
        for name in filter(space.__contains__, names):
            space[name] = self._numpy if space[name] is np and is_ours else space[name]
            space[name] = self._renewed(space[name], names, is_ours, ())
        for new, old in zip(copy.__closure__ or (), function.__closure__ or (), strict=True):
            if (value := cell_value(old)) is not ABSENT:
                new.cell_contents = self._renewed(value, names, is_ours, ())

    def _renewed(self, value: Any, names: list[str], is_ours: bool, within: _Modules) -> Any:
        if is_jitted(value) and is_own_function(value):
            return self._helper(value, *settings_of(value))
        if isinstance(value, ModuleType) and not is_library(value) and value not in within:
            return self._renewed_module(value, names, is_ours, within)
        return value

    def _renewed_module(
        self, module: ModuleType, names: list[str], is_ours: bool, within: _Modules
    ) -> Any:
        found = {name: getattr(module, name) for name in names if name in dir(module)}
        renewed = {
            name: self._renewed(item, names, is_ours, (*within, module))
            for name, item in found.items()
        }
        return module_like(module, renewed)

    def _helper(self, original: Any, options: dict[str, Any], signatures: list[object]) -> Any:
        if original not in self._done:
            copy = _empty_copy(plain(original))
            jitted = numba.jit(**options)(copy)
            self._done[original] = jitted  # before its contents, which may call it
            self._fill(copy, plain(original), not is_jitted(original))
            for signature in signatures:
                jitted.compile(signature)
            jitted.disable_compile(bool(signatures))
        return self._done[original]


class _Python(Strict):
    """Leaves plain functions plain, around fresh copies of the helpers that the user decorated."""

    def role(self, function: Any) -> Any:
        if isinstance(function, functools.partial):
            return functools.partial(self.role(function.func), *function.args, **function.keywords)
        if (function := plain(function)) not in self._done:
            self._done[function] = copy = _empty_copy(function)
            self._fill(copy, function, True)
        return self._done[function]

    def _renewed(self, value: Any, names: list[str], is_ours: bool, within: _Modules) -> Any:
        renewed = super()._renewed(value, names, is_ours, within)
        if not is_ours or not is_own_function(value):
            return renewed
        if not is_jitted(value):
            return self.role(value)

        def call(*arguments: Any, **keywords: Any) -> Any:
            # Numba cannot take params as a dict.
            has_dict = any(isinstance(given, dict) for given in (*arguments, *keywords.values()))
            return (self.role(value) if has_dict else renewed)(*arguments, **keywords)

        return call


class Natural(Strict):
    """Also replaces what Numba does not know by stand-ins."""

    is_natural = True
    options: ClassVar[dict[str, Any]] = Strict.options | rewriting_options(more_numpy)

    def role(self, function: Any) -> Any:
        is_partial = isinstance(function, functools.partial)
        return self._bound(function) if is_partial else super().role(function)

    def _renewed(self, value: Any, names: list[str], is_ours: bool, within: _Modules) -> Any:
        if not is_ours or is_jitted(value):
            return super()._renewed(value, names, is_ours, within)
        if is_own_function(value):
            if isinstance(value, functools.partial):
                return self._bound(value)
            return self._helper(value, {"nopython": True, **self.options}, [])
        if isinstance(value, ModuleType) and value.__name__ == "numpy":
            found = {name: _stand_in(getattr(np, name)) for name in names if name in vars(np)}
            changes = {name: new for name, new in found.items() if new is not getattr(np, name)}
            return module_like(self._numpy, changes)
        is_scipy = isinstance(value, ModuleType) and value.__name__.startswith("scipy")
        if is_scipy and value not in within:
            return self._renewed_module(value, names, is_ours, within)
        return super()._renewed(_stand_in(value), names, is_ours, within)

    def _bound(self, partial: functools.partial[Any]) -> Any:
        """Return a ``functools.partial`` as a function of the arguments that are left."""
        if not is_own_function(partial):
            return None
        free = [p for p in inspect.signature(partial).parameters if p not in partial.keywords]
        first = {f"argument_{k}": value for k, value in enumerate(partial.args)}
        named = {f"keyword_{name}": value for name, value in partial.keywords.items()}
        call = ", ".join([*first, *free, *(f"{name}=keyword_{name}" for name in partial.keywords)])
        space = first | named | {"function": partial.func}
        return super().role(eval(f"lambda {', '.join(free)}: function({call})", space))


def _empty_copy(function: FunctionType) -> FunctionType:
    cells = tuple(CellType() for _ in function.__closure__ or ())
    space = dict(function.__globals__)
    copy = FunctionType(function.__code__, space, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _stand_in(value: Any) -> Any:
    """Return what compiled code can use in place of ``value``, which may be itself."""
    if isinstance(value, np.ufunc) and value is not np.matmul:
        return special.compiled_ufunc(value) if value in special.linked() else value
    owner = getattr(value, "__self__", value)
    if hasattr(value, "kwds") and type(value).__module__.startswith("scipy.stats"):
        return densities.as_frozen(value)
    if type(owner).__module__.startswith("scipy.stats") and hasattr(owner, "numargs"):
        if owner.name not in densities.CONTINUOUS | densities.DISCRETE:
            return value
        methods = densities.methods(owner.name)
        if owner is not value:
            return methods.get(value.__name__, value)
        module = ModuleType(f"scipy.stats.{owner.name}")
        vars(module).update(methods, when_called=densities.freezer(owner.name))
        return module
    if isinstance(value, list) and as_numbers(value) is not None:
        return np.array(value)
    is_named = isinstance(value, dict) and value and all(isinstance(key, str) for key in value)
    if is_named and all(as_numbers(item) is not None for item in value.values()):
        return as_record(value)[0]
    return next((new for old, new in more_numpy.replacements().items() if old is value), value)

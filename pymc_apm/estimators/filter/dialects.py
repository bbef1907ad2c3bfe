"""Making the user's functions fit for Numba.

The *strict* dialect is what Numba compiles as it stands. The *natural* one adds plain helpers,
SciPy, more of NumPy and the `idioms`. The first compiles sooner, so a filter that is fit for it
always uses it. Either may differ from NumPy, which `comparison` looks for.
"""

import functools
import inspect
import types
from typing import Any, ClassVar

import numba
import numpy as np
from numba.extending import is_jitted

from pymc_apm.estimators.filter.idioms import NaturalCompiler
from pymc_apm.estimators.filter.outside import is_own_function, plain
from pymc_apm.estimators.filter.passing import as_record
from pymc_apm.estimators.filter.same_draws import with_compiled_draws
from pymc_apm.mcmc.captured import ABSENT, as_numbers, cell_value, is_library, names_in
from pymc_apm.numerics import densities, more_numpy, special
from pymc_apm.numerics.array_random import ROW_GENERATOR, as_rows
from pymc_apm.numerics.caching import INNER
from pymc_apm.numerics.fast_numpy import fast_numpy


def _module(name: str, contents: dict[str, Any], fallback: Any = None) -> types.ModuleType:
    module = types.ModuleType(name)
    vars(module).update(contents)
    if fallback is not None:
        vars(module)["__getattr__"] = functools.partial(getattr, fallback)
    return module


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

    def _fill(self, copy: Any, function: Any, is_ours: bool) -> None:
        """Give a copy its globals and its closure; ``is_ours`` unless the user decorated it."""
        names, space = names_in(function.__code__), copy.__globals__
        for name in filter(space.__contains__, names):
            space[name] = self._numpy if space[name] is np and is_ours else space[name]
            space[name] = self._renewed(space[name], names, is_ours, ())
        for new, old in zip(copy.__closure__ or (), function.__closure__ or (), strict=True):
            if (value := cell_value(old)) is not ABSENT:
                new.cell_contents = self._renewed(value, names, is_ours, ())

    def _renewed(self, value: Any, names: list[str], is_ours: bool, within: tuple[Any, ...]) -> Any:
        if is_jitted(value) and is_own_function(value):
            return self._helper(value, {"locals": value.locals, **value.targetoptions})
        if isinstance(value, types.ModuleType) and not is_library(value) and value not in within:
            return self._renewed_module(value, names, is_ours, within)
        return value

    def _renewed_module(
        self, module: Any, names: list[str], is_ours: bool, within: tuple[Any, ...]
    ) -> Any:
        found = {name: getattr(module, name) for name in names if name in dir(module)}
        renewed = {
            name: self._renewed(item, names, is_ours, (*within, module))
            for name, item in found.items()
        }
        return _module(module.__name__, renewed, module)

    def _helper(self, original: Any, options: dict[str, Any]) -> Any:
        if original not in self._done:
            copy = _empty_copy(plain(original))
            self._done[original] = jitted = numba.jit(**options)(
                copy
            )  # before its contents, which may call it
            self._fill(copy, plain(original), not is_jitted(original))
            if not getattr(original, "_can_compile", True):  # it has explicit signatures
                for signature in original.nopython_signatures:
                    jitted.compile(signature)
                jitted.disable_compile()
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

    def _renewed(self, value: Any, names: list[str], is_ours: bool, within: tuple[Any, ...]) -> Any:
        renewed = super()._renewed(value, names, is_ours, within)
        if not is_ours or not is_own_function(value):
            return renewed
        if not is_jitted(value):
            return self.role(value)

        def call(*arguments: Any, **keywords: Any) -> Any:
            # Numba cannot take params as a dict.
            has_dict = any(isinstance(own, dict) for own in (*arguments, *keywords.values()))
            return (self.role(value) if has_dict else renewed)(*arguments, **keywords)

        return call


class Natural(Strict):
    """Also replaces what Numba does not know by stand-ins."""

    is_natural = True
    options: ClassVar[dict[str, Any]] = Strict.options | {"pipeline_class": NaturalCompiler}

    def role(self, function: Any) -> Any:
        return (
            self._bound(function)
            if isinstance(function, functools.partial)
            else super().role(function)
        )

    def _renewed(self, value: Any, names: list[str], is_ours: bool, within: tuple[Any, ...]) -> Any:
        if not is_ours or is_jitted(value):
            return super()._renewed(value, names, is_ours, within)
        if is_own_function(value):
            is_partial = isinstance(value, functools.partial)
            return (
                self._bound(value)
                if is_partial
                else self._helper(value, {"nopython": True, **self.options})
            )
        if isinstance(value, types.ModuleType) and value.__name__ == "numpy":
            found = {
                name: _stand_in(getattr(np, name), names) for name in names if name in vars(np)
            }
            return _module(
                "numpy", {k: v for k, v in found.items() if v is not getattr(np, k)}, self._numpy
            )
        is_scipy = isinstance(value, types.ModuleType) and value.__name__.startswith("scipy")
        if is_scipy and value not in within:
            return self._renewed_module(value, names, is_ours, within)
        return super()._renewed(_stand_in(value, names), names, is_ours, within)

    def _bound(self, partial: Any) -> Any:
        """Return a ``functools.partial`` as a function of the arguments that are left."""
        if not is_own_function(partial):
            return None
        free = [
            name for name in inspect.signature(partial).parameters if name not in partial.keywords
        ]
        fixed = {
            f"value_{k}": value
            for k, value in enumerate((*partial.args, *partial.keywords.values()))
        }
        labels = list(fixed)
        by_name = map("{}={}".format, partial.keywords, labels[len(partial.args) :])
        call = ", ".join([*labels[: len(partial.args)], *free, *by_name])
        return super().role(
            eval(f"lambda {', '.join(free)}: function({call})", fixed | {"function": partial.func})
        )


def _empty_copy(function: Any) -> Any:
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = types.FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, cells
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _stand_in(value: Any, names: list[str]) -> Any:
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
        return (
            _module(
                f"scipy.stats.{owner.name}",
                methods | {"when_called": densities.freezer(owner.name)},
            )
            if owner is value
            else methods.get(value.__name__, value)
        )
    if isinstance(value, list) and as_numbers(value) is not None:
        return np.array(value)
    if (
        isinstance(value, dict)
        and value
        and all(isinstance(k, str) and as_numbers(v) is not None for k, v in value.items())
    ):
        return as_record(value)[0]
    return next((new for old, new in more_numpy.replacements().items() if old is value), value)

"""A PyMC model as one function from a flat position to (log prior, estimator inputs)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_apm.mcmc.estimator import Array, Params, Values
from pymc_apm.mcmc.interrupts import reraise_interrupt
from pymc_apm.mcmc.likelihood import format_values
from pymc_apm.mcmc.walker import nearest_integer
from pymc_apm.step.compiled import CompiledFunction
from pymc_apm.step.wiring import as_tensor, is_random

Point = dict[str, Array]


def _is_integer(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "iub"


class ModelTarget:
    """The model's side of the chain.

    An integer k is carried as a real number that rounds to k. The density is flat over that
    unit interval, so k keeps its exact law and needs no proposal of its own.
    """

    def __init__(self, model: Any, owned: list[Any], inputs: dict[str, Any]) -> None:
        self.model = model
        self.owned = owned
        self.others = [value for value in model.value_vars if value not in owned]
        self.inputs = inputs
        self._outputs = tuple(enumerate(inputs, start=1))  # output 0 is the log prior
        self.integers: dict[int, str] = {}
        self.angles: list[int] = []
        self._shapes: list[tuple[int, ...]] | None = None
        self._layout: list[tuple[str, slice, tuple[int, ...], str, bool]] = []
        self._compiled: CompiledFunction
        self._from_natural: CompiledFunction | None = None
        self._own_prior: Any = None
        self._call: Any = None
        self._rest: tuple[Any, ...] = ()  # the other variables' values, then the data

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_call": None, "_rest": (), "_from_natural": None}

    @property
    def dimension(self) -> int:
        return self._layout[-1][1].stop

    def bind(self, point: Point) -> None:
        """Get ready for a chain: read the data anew, and recompile if it changed a shape."""
        shapes = [np.shape(point[value.name]) for value in self.owned]
        others = [np.array(point[value.name], dtype=value.dtype) for value in self.others]
        if shapes != self._shapes:
            self._compile(shapes, point, others)
        self._call, data = self._compiled.current()
        self._rest = (*others, *data)

    def _lay_out(self, shapes: list[tuple[int, ...]]) -> None:
        self._layout, self.integers, self.angles, start = [], {}, [], 0
        for value, shape in zip(self.owned, shapes, strict=True):
            part = slice(start, start := start + math.prod(shape))
            self._layout.append((value.name, part, shape, value.dtype, _is_integer(value)))
            rv, places = self.model.values_to_rvs[value], range(part.start, part.stop)
            if _is_integer(value):
                for place, index in zip(places, np.ndindex(shape), strict=True):
                    self.integers[place] = f"{rv.name}{list(index) or ''}"
            if isinstance(self.model.rvs_to_transforms[rv], CircularTransform):
                self.angles.extend(places)

    def _compile(self, shapes: list[tuple[int, ...]], point: Point, others: list[Array]) -> None:
        self._lay_out(shapes)
        position = pt.tensor("position", shape=(self.dimension,), dtype="float64")
        pieces = {}
        for value, (_, part, shape, dtype, integer) in zip(self.owned, self._layout, strict=True):
            piece = position[part].reshape(shape) if shape else position[part.start]
            piece = nearest_integer(piece) if integer else piece
            pieces[value] = value.type.filter_variable(piece.astype(dtype))

        log_prior = self.model.logp()
        if is_random([log_prior]):
            raise ValueError(
                "The model's log density is itself random (pm.Simulator or pm.Minibatch), so the "
                "chain would not be exact. Move that part of the model into the estimator."
            )
        seen = self.model.replace_rvs_by_values(list(self.inputs.values()))
        outputs = clone_replace([log_prior.astype("float64"), *seen], pieces, rebuild_strict=False)
        example = [self.flatten(point), *others]
        self._compiled = CompiledFunction(self.model, [position, *self.others], outputs, example)
        self._shapes = shapes

    def evaluate(self, position: Array) -> tuple[float, Params]:
        """Return the log prior (-inf outside the support) and fresh params for the estimator."""
        try:
            outputs = self._call(position, *self._rest)
        except (IndexError, ValueError, ArithmeticError, AssertionError):
            # Outside the support, an expression such as values[k] need not be defined.
            if self._is_supported(position):
                raise
            return -math.inf, Params()
        except SystemError as error:
            reraise_interrupt(error)
            raise
        log_prior, params = float(outputs[0]), Params()
        for index, name in self._outputs:
            params[name] = outputs[index][()]
        return (log_prior if log_prior < math.inf else -math.inf), params

    def _is_supported(self, position: Array) -> bool:
        if self._own_prior is None:
            variables = [self.model.values_to_rvs[value] for value in self.owned]
            self._own_prior = [
                self.model.compile_fn(
                    term.sum(), inputs=self.model.value_vars, on_unused_input="ignore"
                )
                for term in self.model.logp(vars=variables, sum=False)
            ]
        point = self._full_point(position)
        return all(np.isfinite(term(point)) for term in self._own_prior)

    def _full_point(self, position: Array) -> Point:
        others = zip(self.others, self._rest, strict=False)
        return {value.name: array for value, array in others} | self.unflatten(position)

    def follow_others(self, point: Point) -> bool:
        """Take in the variables that other steps own; return whether any has changed."""
        count = len(self.others)
        others = [np.array(point[value.name], dtype=value.dtype) for value in self.others]
        changed = any(
            new.tobytes() != old.tobytes() for new, old in zip(others, self._rest, strict=False)
        )
        self._rest = (*others, *self._rest[count:])
        return changed

    def flatten(self, point: Point) -> Array:
        """Return the step's own variables as a position."""
        return np.concatenate([np.ravel(point[value.name]) for value in self.owned], dtype=float)

    def unflatten(self, position: Array) -> Point:
        """Return a position as arrays of the step's own variables."""
        point = {}
        for name, part, shape, dtype, integer in self._layout:
            piece = nearest_integer(position[part]) if integer else position[part]
            point[name] = piece.reshape(shape).astype(dtype)
        return point

    def natural_values(self, position: Array) -> dict[str, Array]:
        """Return the step's own variables on their natural scale. Slow: for messages."""
        variables = [self.model.values_to_rvs[value] for value in self.owned]
        graphs = self.model.replace_rvs_by_values([as_tensor(rv.name, rv) for rv in variables])
        function = pytensor.function(
            self.model.value_vars, graphs, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        values = function(**self._full_point(position))
        return {rv.name: value for rv, value in zip(variables, values, strict=True)}

    def describe(self, position: Array) -> str:
        """Write out the parameter values, and the inputs where they differ from them."""
        with np.errstate(all="ignore"):
            return format_values(self.natural_values(position) | self.evaluate(position)[1])

    def visible_variables(self) -> list[Any]:
        """Return the random variables that the inputs are functions of."""
        model = self.model
        reached = set(ancestors(self.inputs.values(), blockers=model.basic_RVs))
        return [rv for rv in model.free_RVs if rv in reached]

    def params_function(self, example: Values) -> Callable[[Values], Params]:
        """Return a function from the `visible_variables`, by name, to the estimator's params."""
        variables = self.visible_variables()

        def arguments(values: Mapping[str, Any]) -> list[Array]:
            return [np.array(values[rv.name], dtype=rv.dtype) for rv in variables]

        if self._from_natural is None:
            stand_ins = {rv: rv.type() for rv in variables}
            data = {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
            outputs = clone_replace(
                list(self.inputs.values()), stand_ins | data, rebuild_strict=False
            )
            self._from_natural = CompiledFunction(
                self.model, list(stand_ins.values()), outputs, arguments(example)
            )
        call, rest = self._from_natural.current()

        def params_at(values: Values) -> Params:
            outputs = call(*arguments(values), *rest)
            return Params(zip(self.inputs, (output[()] for output in outputs), strict=True))

        return params_at

"""Between the sampler's positions and the variables on their natural scale, as users see them."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_apm.arrays import Array
from pymc_apm.mcmc.estimator import Params, Values
from pymc_apm.model.concrete import Function
from pymc_apm.model.variables import function_of
from pymc_apm.target.compiled import CompiledFunction
from pymc_apm.target.wiring import as_tensor

if TYPE_CHECKING:
    from pymc_apm.target.target import ModelTarget


class NaturalScale:
    """Belongs to one `ModelTarget`, and compiles what it needs on first use."""

    def __init__(self, target: "ModelTarget") -> None:
        self._target = target
        self._from_natural: CompiledFunction | None = None
        self._to_natural: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_from_natural": None, "_to_natural": None}

    def values(self, position: Array) -> dict[str, Array]:
        """Return the step's own variables on their natural scale. Slow: for messages."""
        variables, model = self._target.variables, self._target.model
        if self._to_natural is None:
            graphs = model.replace_rvs_by_values([as_tensor(rv.name, rv) for rv in variables])
            self._to_natural = function_of(model, graphs)
        values = self._to_natural(self._target.full_point(position))
        return {rv.name: np.array(value) for rv, value in zip(variables, values, strict=True)}

    def position_function(
        self, variables: list[Variable] | None = None
    ) -> tuple[list[str], Callable[[Values], Array]]:
        """Return the variables that a position follows from, and the function that finds it."""
        model, graphs = self._target.model, []
        for rv in variables or self._target.variables:
            transform = model.rvs_to_transforms[rv]
            graphs.append(
                as_tensor(rv.name, transform.forward(rv, *rv.owner.inputs) if transform else rv)
            )
        reached = set(ancestors(graphs, blockers=model.basic_RVs))
        stand_ins = {rv: rv.type() for rv in model.free_RVs if rv in reached}
        function = Function(stand_ins.values(), self._given(graphs, stand_ins))

        def position_at(values: Values) -> Array:
            parts = function(*(np.asarray(values[rv.name], rv.dtype) for rv in stand_ins))
            return np.concatenate([np.ravel(part) for part in parts], dtype=float)

        return [rv.name for rv in stand_ins], position_at

    def _given(self, graphs: list[Variable], stand_ins: dict[Any, Any]) -> Any:
        """Put the stand-ins, and the data, in place of the random variables."""
        model = self._target.model
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        return clone_replace(graphs, stand_ins | data, rebuild_strict=False)

    def visible_variables(self) -> list[Variable]:
        """Return the random variables that the inputs are functions of."""
        model = self._target.model
        reached = set(ancestors(self._target.inputs.values(), blockers=model.basic_RVs))
        return [rv for rv in model.free_RVs if rv in reached]

    def params_function(self, example: Values) -> Callable[[Values], Params]:
        """Return a function from the `visible_variables`, by name, to the estimator's params."""
        variables = self.visible_variables()

        def arguments(values: Mapping[str, Any]) -> list[Array]:
            return [np.array(values[rv.name], dtype=rv.dtype) for rv in variables]

        if self._from_natural is None:
            stand_ins = {rv: rv.type() for rv in variables}
            outputs = self._given(list(self._target.inputs.values()), stand_ins)
            self._from_natural = CompiledFunction(
                self._target.model, list(stand_ins.values()), outputs, arguments(example)
            )
        call, rest = self._from_natural.current()

        def params_at(values: Values) -> Params:
            outputs = call(*arguments(values), *rest)
            return Params(zip(self._target.inputs, (output[()] for output in outputs), strict=True))

        return params_at

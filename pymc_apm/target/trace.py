"""From a point to the variables that a trace stores, without compiling."""

from collections.abc import Callable

import numpy as np
from pymc import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_apm.arrays import Array
from pymc_apm.model.concrete import Function
from pymc_apm.model.graphs import is_random
from pymc_apm.target.interpreted import InterpretedFunction


def trace_function(
    model: Model, variables: list[Variable], point: dict[str, Array]
) -> Callable[..., list[Array]] | None:
    """Return a function of the model's value variables, or None if PyMC must compile one."""
    values = model.value_vars
    graphs = [variable for variable in variables if variable not in values]
    reached = set(ancestors(graphs))
    read = [k for k, value in enumerate(values) if value in reached]
    data = {v: v.get_value(borrow=True) for v in reached if isinstance(v, SharedVariable)}
    # The interpreter holds floats, in which a count is exact.
    floats = {values[k]: values[k].type.clone(dtype="float64")() for k in read}
    example = {number: np.array(point[value.name], float) for value, number in floats.items()}
    of_floats = clone_replace(graphs, {v: number.astype(v.dtype) for v, number in floats.items()})
    interpreted = InterpretedFunction.of(of_floats, example, False) if graphs else None
    if graphs and (interpreted is None or any(map(is_random, graphs))):
        return None
    sources = [([*values, *graphs].index(variable), variable.dtype) for variable in variables]

    def stored(*given: Array, **by_name: Array) -> list[Array]:
        found = list(given or (by_name[value.name] for value in values))
        if any(shared.get_value(borrow=True) is not old for shared, old in data.items()):
            found += Function(values, graphs)(*found)  # a callback has set new data
        elif interpreted:
            found += interpreted(*(found[k] for k in read))
        return [np.asarray(found[place], dtype) for place, dtype in sources]

    return stored

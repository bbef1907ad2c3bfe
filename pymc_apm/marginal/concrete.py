"""The value of any variable of a graph at one point, without compiling anything."""

import warnings
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce

from pymc_apm.mcmc.exclusive import exclusive


def perform(node: Any, arguments: list[Any]) -> list[Any]:
    """Run one node's Op on values."""
    if isinstance(node.op, CheckParameterValue):
        return [arguments[0] if all(arguments[1:]) else np.full(np.shape(arguments[0]), -np.inf)]
    if isinstance(node.op, OpFromGraph):
        inner = Point(dict(zip(node.op.inner_inputs, arguments, strict=True)))
        return [inner[output] for output in node.op.inner_outputs]
    if isinstance(node.op, CAReduce) and not node.inputs[0].ndim:  # pm.CAR sums a scalar's axis
        return [np.asarray(arguments[0], node.outputs[0].dtype)]
    storage = {variable: [value] for variable, value in zip(node.inputs, arguments, strict=True)}
    storage |= {variable: [None] for variable in node.outputs}
    done = {variable: [variable in node.inputs] for variable in storage}
    quiet = pytensor.config.change_flags(mode="FAST_COMPILE")  # for the inside of a scan
    with exclusive(), quiet, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        node.op.make_thunk(node, storage, done, [], impl="py")()
    return [storage[variable][0] for variable in node.outputs]


class Point(dict[Any, Any]):
    """Maps variables to values, working out those that follow from the given ones."""

    def __missing__(self, variable: Any) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        if variable.owner is None:
            return variable.get_value(borrow=True)
        for node in toposort([variable], blockers=self):
            values = perform(node, [self[item] for item in node.inputs])
            self.update(zip(node.outputs, values, strict=True))
        return self[variable]

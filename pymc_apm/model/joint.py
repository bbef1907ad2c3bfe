"""The terms of a model's log density, in a time that is linear in the number of its variables.

Whichever terms ``model.logp`` is asked for, it writes them all, and each by rewriting all that came
before it. Here each variable is cut off from its parents, and PyMC writes its density alone.
"""

from collections.abc import Callable, Iterable

import pymc as pm
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_apm.model import distributions
from pymc_apm.model.graphs import in_order, makes_draws

_MANY = 40  # variables, from which PyMC's own way is slow


def log_densities(model: Model, sources: list[Variable], alone: bool = False) -> list[Variable]:
    """Return ``model.logp(vars=sources, sum=False)``.

    With ``alone``, the other variables need no density at all.
    """
    variables = model.basic_RVs
    has_dims = any(hasattr(rv.type, "dims") for rv in variables)
    has_parts = any(map(distributions.is_partly_observed, set(variables).intersection(sources)))
    if has_dims or has_parts or not (alone or len(variables) >= _MANY):
        return model.logp(vars=sources, sum=False)
    return list(map(_Writer(model).log_density, sources))


def data_density(model: Model) -> Variable:
    """Return ``model.datalogp``."""
    if len(model.basic_RVs) < _MANY:
        return model.datalogp
    terms = log_densities(model, [*model.observed_RVs, *model.potentials])
    return pt.sum([pt.as_tensor(term, allow_xtensor_conversion=True).sum() for term in terms])


def is_part_of_draw(node: Apply, components: set[Variable]) -> bool:
    """Whether a node that makes no variable of the model makes a component, or reads one."""
    is_draw = distributions.is_draw(node.op) or makes_draws(node)
    return is_draw or not components.isdisjoint(node.inputs)


def cut_off(
    rv: Variable, is_component: Callable[[Variable], bool]
) -> tuple[Variable, dict[Variable, Variable]]:
    """Return a variable made anew, with its components, and the stand-in for all else they read.

    A component is a draw that is no variable of the model, as in a mixture.
    """
    stand_ins: dict[Variable, Variable] = {}
    copies: dict[Variable, Variable] = {}

    def copy(item: Variable) -> Variable:
        if item not in copies:
            if item is rv or is_component(item):
                node = item.owner.clone_with_new_inputs(list(map(copy, item.owner.inputs)))
                copies.update(zip(item.owner.outputs, node.outputs, strict=True))
            elif isinstance(item, Constant) or isinstance(item.type, RandomType):
                copies[item] = item
            else:
                copies[item] = stand_ins[item] = item.type()
        return copies[item]

    return copy(rv), stand_ins


def _substituted(graphs: Iterable[Variable], new: dict[Variable, Variable]) -> list[Variable]:
    """Return graphs with other variables in them, and enter all their parts among the new."""
    graphs = list(graphs)
    for node in in_order(graphs, new):
        inputs = [new.get(item, item) for item in node.inputs]
        copy = node if inputs == list(node.inputs) else node.clone_with_new_inputs(inputs, False)
        new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(graph, graph) for graph in graphs]


class _Writer:
    def __init__(self, model: Model) -> None:
        self._model, self._variables = model, set(model.basic_RVs)
        #: The model's expressions in its value variables.
        self._in_values: dict[Variable, Variable] = {}
        self._components: set[Variable] = set()

    def _follow(self, graphs: list[Variable]) -> None:
        model, new = self._model, self._in_values
        for node in in_order(graphs, new):
            if self._variables.isdisjoint(node.outputs):
                if is_part_of_draw(node, self._components):
                    self._components.update(node.outputs)
                _substituted(node.outputs[:1], new)
            for rv in self._variables.intersection(node.outputs):
                value, transform = model.rvs_to_values[rv], model.rvs_to_transforms.get(rv)
                if transform:
                    value = transform.backward(value, *(new.get(v, v) for v in node.inputs))
                new[rv] = rv.type.filter_variable(value)

    def log_density(self, source: Variable) -> Variable:
        if source not in self._variables:
            self._follow([source])
            return self._in_values.get(source, source)
        self._follow(list(source.owner.inputs))
        copy, stand_ins = cut_off(source, self._components.__contains__)
        value, transform = self._model.rvs_to_values[source], self._model.rvs_to_transforms[source]
        if transform is None and isinstance(source.owner.op, RandomVariable):
            graph = pm.logp(copy, value, warn_rvs=False)
        else:
            (graph,) = transformed_conditional_logp(
                [copy], rvs_to_values={copy: value}, rvs_to_transforms={copy: transform}
            )
        parents = {new: self._in_values.get(old, old) for old, new in stand_ins.items()}
        return _substituted([graph], parents)[0]

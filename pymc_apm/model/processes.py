"""Which variables make up a process in time, as far as a model's graph shows.

This only suggests a set. `unrolling` decides whether a filter can follow it, and the race whether
one should.
"""

import collections
import re
from typing import NamedTuple

import numpy as np
from pymc import Model
from pytensor.graph import Op, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_apm.model import distributions
from pymc_apm.model.concrete import GraphValues
from pymc_apm.model.forward import can_draw
from pymc_apm.model.graphs import core_names, is_random
from pymc_apm.model.variables import sources_of, start_of

#: The fewest variables of a loop: if each depends on an earlier one, and if they are only noise.
SHORTEST_CHAIN, _SHORTEST = 4, 8
_MANY = 20  # values in an array, which a chain without gradients would move too slowly
_MOST_SERVED = 8  # observations, by a value that belongs to a time, as a week's does to its days
_RECURRENT = {"Scan", "CumOp", "Convolve1d"}


class Found(NamedTuple):
    """The variables of a process, with all that depend on them; and if a Python loop made some."""

    latent: list[Variable]
    is_loop: bool


def series_name(name: str) -> str:
    """Return what the variables of one loop have in common, and the two parts of imputed data."""
    return re.sub(r"\d+|_(un)?observed$", "", name)


def loops(model: Model) -> list[list[Variable]]:
    """Return the groups of free variables that a Python loop over time seems to have made.

    Their names differ only in numbers. So do those of beta1, beta2, ..., but these do not depend on
    one another, and each is spread over an array of data.
    """
    groups = collections.defaultdict(list)
    for rv in model.free_RVs:
        groups[series_name(rv.name)].append(rv)
    group_of = {
        rv: key for key, some in groups.items() for rv in some if len(some) >= SHORTEST_CHAIN
    }
    reads: dict[Variable, set[str]] = {}
    links, spread = collections.Counter[str](), set()
    for node in toposort(sources_of(model)) if group_of else ():
        read = set[str]().union(*(reads.get(item, ()) for item in node.inputs))
        own = {group_of[output] for output in node.outputs if output in group_of}
        links.update(own & read)
        reads.update(dict.fromkeys(node.outputs, read | own))
        if "DimShuffle" in core_names(node.op) and node.inputs[0] in group_of:
            spread.add(group_of[node.inputs[0]])
    chains = {key for key, count in links.items() if count >= SHORTEST_CHAIN - 1}
    long = {key for key, some in groups.items() if len(some) >= _SHORTEST}
    length = max((len(groups[key]) for key in chains | (long - spread)), default=0)
    alike = {key for key in group_of.values() if length and 2 * len(groups[key]) >= length}
    return [some for key, some in groups.items() if key in chains | alike]


def _is_recurrent(op: Op) -> bool:
    inner = (node.op for node in toposort(getattr(op, "inner_outputs", [])))
    return not _RECURRENT.isdisjoint(core_names(op)) or any(map(_is_recurrent, inner))


def _is_series(rv: Variable) -> bool:
    return distributions.is_series(rv) or _is_recurrent(rv.owner.op)


def _driving(model: Model, arrays: list[Variable]) -> list[Variable]:
    """Return those of the arrays that go into a running sum or a scan, or are read one by one."""
    nodes = [n for n in toposort(sources_of(model)) if not distributions.is_draw(n.op)]
    picked = collections.Counter(n.inputs[0] for n in nodes if "Subtensor" in core_names(n.op))
    read = [item for node in nodes if _is_recurrent(node.op) for item in node.inputs]
    read += [item for item, count in picked.items() if count >= _SHORTEST]
    reached = set(ancestors(read, blockers=model.basic_RVs))
    return [rv for rv in arrays if rv in reached and can_draw(model, rv)]


def with_descendants(
    model: Model, variables: list[Variable], through_data: bool = False
) -> list[Variable]:
    """Return these free variables and all that depend on them, in the model's order."""
    reached, observed = set(variables), set(() if through_data else model.observed_RVs)
    for node in toposort(model.free_RVs):
        if not reached.isdisjoint(node.inputs):
            reached.update(output for output in node.outputs if output not in observed)
    return [rv for rv in model.free_RVs if rv in reached]


def find(model: Model, *, with_effects: bool = True) -> Found:
    """Return the process of a model, which has no variables if there is none.

    Beside a process, it takes arrays with many values or with one for each observation. Only
    ``with_effects`` does it take those whose values each serve many observations, as units' do.
    """
    in_loops, start = loops(model), start_of(model)
    sizes = {rv: start[model.rvs_to_values[rv].name].size for rv in model.free_RVs}
    lengths = collections.Counter[str]()
    for rv, data in _observed_sizes(model).items():
        lengths[series_name(rv.name)] += data + sizes.get(_missing_part(model, rv), 0)

    def suits_filter(size: int) -> bool:
        if size < _MANY:
            return size >= SHORTEST_CHAIN and any(abs(n - size) <= 1 for n in lengths.values())
        return with_effects or any(_MOST_SERVED * size >= n >= size / 2 for n in lengths.values())

    long = [rv for rv, size in sizes.items() if size >= _MANY or suits_filter(size)]
    driving, series = (
        _driving(model, long),
        [rv for rv in sizes if sizes[rv] > 1 and _is_series(rv)],
    )
    if not (in_loops or series or driving):
        return Found([], False)
    # A start that cannot be drawn, as from a flat prior, stays a parameter.
    optional = [*(loop[0] for loop in in_loops), *(rv for rv in long if suits_filter(sizes[rv]))]
    chosen = [*(rv for loop in in_loops for rv in loop[1:]), *series, *driving]
    chosen += [rv for rv in optional if can_draw(model, rv)]
    return Found(with_descendants(model, chosen), bool(in_loops))


def _observed_sizes(model: Model) -> dict[Variable, int]:
    """Return the number of values of each observed variable."""
    data, values = GraphValues(), {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return {rv: np.size(data[value]) for rv, value in values.items() if not is_random(value)}


def _missing_part(model: Model, rv: Variable) -> Variable | None:
    return model.named_vars.get(f"{rv.name.removesuffix('_observed')}_unobserved")

"""PyMC's own log density, computed from its graph with nothing of the translation."""

import functools

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_apm.arrays import Array
from pymc_apm.model.concrete import Function, quietly
from pymc_apm.model.density import Density
from pymc_apm.model.graphs import rewritten
from pymc_apm.model.variables import Point

#: What PyTensor raises where a density is not defined, such as beyond the end of a table.
UNDEFINED = (IndexError, ValueError, ArithmeticError, AssertionError)


class Reference:
    """The log density of each variable and Potential in whose graph a latent variable appears."""

    def __init__(self, density: Density, latent_values: list[Variable]) -> None:
        latent = {density.stand_ins[value] for value in latent_values}
        graphs = {rv: g for rv, g in density.graphs.items() if latent & set(ancestors([g]))}
        self.names, self._graphs = [rv.name for rv in graphs], list(graphs.values())
        self._inputs = list(density.stand_ins.values())
        self._plain = Function(self._inputs, self._graphs, density.data)
        others = {rv.name: g for rv, g in density.other_graphs.items() if rv in graphs}
        self._other_names, self._others = list(others), Function(self._inputs, others.values())

    @functools.cached_property
    def _stable(self) -> Function:
        with quietly():
            graphs = rewritten(self._graphs, "canonicalize", "stabilize", "specialize")
        return Function(self._inputs, graphs)

    def __call__(self, point: Point, is_stable: bool = False) -> dict[str, Array] | None:
        """Return the log densities by name, or None where PyTensor raises an error.

        With ``is_stable``, logs of tiny numbers are kept finite as PyMC keeps them when it
        compiles. That takes some tenths of a second the first time.
        """
        return _by_name(self._stable if is_stable else self._plain, self.names, point)

    def without_terms(self, point: Point) -> dict[str, Array]:
        """Return, as the translation left them, those in which it found no latent value."""
        return _by_name(self._others, self._other_names, point) or {}


def _by_name(function: Function, names: list[str], point: Point) -> dict[str, Array] | None:
    try:
        results = function.at(point)
    except UNDEFINED:
        return None
    return {name: np.asarray(rows, float) for name, rows in zip(names, results, strict=True)}

"""The log prior and the coefficients, with their gradient, run by the cached interpreter.

Compiling them takes seconds for each new model, which is often longer than the run. The graphs are
first stabilised by PyTensor, as they would be for compiling, and the translation is then compared
with PyTensor's own Python code. Whatever fails, differs or is large is compiled after all.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, apply, total
from pymc_apm.expression.assembler import SETUP, Assembler
from pymc_apm.expression.calculus import pulled_back
from pymc_apm.expression.limits import limited_nodes
from pymc_apm.expression.nodes import leaf
from pymc_apm.model.concrete import Function, quietly
from pymc_apm.model.graphs import rewritten
from pymc_apm.model.parameters import NeedsCompiling, ParameterTranslator
from pymc_apm.model.variables import is_unchanged
from pymc_apm.numerics.kernels import Routine
from pymc_apm.numerics.steps import Steps, copy, require_between

#: The operations in a call beyond which compiling may repay itself. Compiled code is up to three
#: times as fast at plain arithmetic and matrix products, but slower at exp and log.
MOST_WORK = 1.2e6
_MOST_NODES = 30_000  # about two seconds
_TRIALS = (0.0, 0.3, 1.5)  # distances from the example


class _Bound(NamedTuple):
    """What belongs to one process: the two programs, and views of the graphs' values."""

    forwards: Routine
    backwards: Routine
    values: list[Array]


class InterpretedFunction:
    """Graphs in the position and in further variables. For a gradient, the first is the log prior.

    It has the interface of `CompiledFunction`, and holds the data as they were when it was made.
    """

    def __init__(
        self, graphs: list[Variable], example: dict[Variable, Array], has_gradient: bool
    ) -> None:
        translator = ParameterTranslator(example)
        tensors = list(map(translator.tensor, graphs))
        self._shapes = [tensor.shape for tensor in tensors]
        sizes = [tensor.codes.size for tensor in tensors]
        self._inputs = translator.size
        assembler = Assembler(translator.size + sum(sizes[1:]))

        nodes = [tensor.flat() if tensor.codes.size else ONE for tensor in tensors]
        self._places = [
            slice(at := assembler.fixed(node, max(size, 1)), at + size)
            for node, size in zip(nodes, sizes, strict=True)
        ]
        failures = [
            (np.zeros(places.size, int), apply("not", node))
            for condition in translator.requirements
            for places, node in condition.parts()
        ]
        self._failures = assembler.fixed(total(1, failures), 1)

        self._dimension, self._reverse = next(iter(example.values())).size, assembler.later()
        if has_gradient:
            # The adjoints of all graphs but the first follow the inputs in the memory.
            seeds, first = [(nodes[0], ONE, 1)], translator.size
            for node, size in zip(nodes[1:], sizes[1:], strict=True):
                if size:
                    seeds.append((node, leaf("input", first + np.arange(size)), size))
                first += size
            at = assembler.fixed(pulled_back(seeds, translator.size), translator.size)
            self._slopes = slice(at, at + self._dimension)
        self._programs = assembler.finish()
        if self.work(with_gradient=True) > MOST_WORK:
            raise NeedsCompiling("takes too many operations")
        shared = (item for item in graph_inputs(graphs) if isinstance(item, SharedVariable))
        self._data = {item: item.get_value() for item in shared}

    def work(self, with_gradient: bool) -> float:
        """Return the operations of a call."""
        programs = [SETUP, self._reverse] if with_gradient else [SETUP]
        return float(self._programs.work[programs].sum())

    @functools.cached_property
    def _bound(self) -> _Bound:
        shaped = list(map(np.reshape, self.outputs(), self._shapes))
        return _Bound(self._programs.running(SETUP), self._programs.running(self._reverse), shaped)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_bound"}

    @classmethod
    def of(
        cls, graphs: list[Variable], example: dict[Variable, Array], has_gradient: bool
    ) -> "InterpretedFunction | None":
        """Return None unless it gives PyTensor's values, within `MOST_WORK`."""
        if any(value.dtype != np.float64 for value in example.values()):
            return None
        try:
            with quietly(), limited_nodes(_MOST_NODES):
                graphs = _stabilised(graphs)
                function = cls(graphs, example, has_gradient)
                return function if function._agrees_with(graphs, example) else None
        except Exception:  # compiling will report what is wrong with the model itself
            return None

    def _agrees_with(self, graphs: list[Variable], example: dict[Variable, Array]) -> bool:
        reference, rng = Function(list(example), graphs), np.random.default_rng(0)
        for distance in _TRIALS:
            point = [
                np.asarray(v + distance * rng.uniform(-1, 1, v.shape)) for v in example.values()
            ]
            for ours, theirs in zip(self(*point), reference(*point), strict=True):
                size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
                if ours.shape != theirs.shape:
                    return False
                if not np.allclose(ours, theirs, rtol=0, atol=1e-9 * size, equal_nan=True):
                    return False
        return True

    @property
    def is_stale(self) -> bool:
        """Whether any ``pm.Data`` have changed since."""
        return not is_unchanged(self._data)

    def current(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Return a callable, and no arguments to append to it."""
        return self, ()

    def __call__(self, *inputs: Array) -> list[Array]:
        memory, bound = self._programs.memory, self._bound
        _write(memory, 0, inputs)
        bound.forwards()
        if memory[self._failures]:
            raise ValueError("An assertion in the model does not hold at these parameter values.")
        return [value.copy() for value in bound.values]

    def gradient(self, *adjoints: Any) -> Array:
        """Return that of the log prior plus adjoint × graph for the others, at the latest call."""
        _write(self._programs.memory, self._inputs, adjoints)
        self._bound.backwards()
        return self._programs.memory[self._slopes].copy()

    def set_others(self, values: tuple[Array, ...]) -> None:
        """Give the kernels below the variables that follow the position."""
        _write(self._programs.memory, self._dimension, values)

    def outputs(self) -> list[Array]:
        """Return where each graph's latest values lie, flattened."""
        return [self._programs.memory[place] for place in self._places]

    def adjoints(self) -> list[Array]:
        """Return where the `gradient_steps` read the adjoints of all graphs but the first."""
        ends = self._inputs + np.cumsum([0, *(output.size for output in self.outputs()[1:])])
        return [self._programs.memory[start:stop] for start, stop in itertools.pairwise(ends)]

    def steps(self, position: Array) -> Steps:
        """Return the kernels that fill in the `outputs`, unless an assertion fails."""
        memory = self._programs.memory
        return [
            Routine(copy, position, memory[: position.size]),
            self._programs.running(SETUP),
            Routine(require_between, -1.0, memory[self._failures, ...], 1.0),
        ]

    def gradient_steps(self, out: Array) -> Steps:
        """Return those that then write the `gradient` to ``out``."""
        slopes = self._programs.memory[self._slopes]
        return [self._programs.running(self._reverse), Routine(copy, slopes, out)]


def _write(memory: Array, start: int, arrays: tuple[Any, ...]) -> None:
    for array in arrays:
        flat = np.asarray(array).ravel()
        memory[start : start + flat.size] = flat
        start += flat.size


def _stabilised(graphs: list[Variable]) -> list[Any]:
    """Return the graphs as PyMC would compile them: a failed check is -inf, and logs are safe."""
    whole = FunctionGraph(outputs=graphs, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(whole)
    return rewritten(whole.outputs, "ShapeOpt", "canonicalize", "stabilize")

"""Refusing a term over all pairs of thousands of latent values, before it is built.

Translating an array of millions of elements takes seconds and gigabytes for each operation. So the
large arrays of a density are first followed by their `outlines`. A pass forwards finds some of the
latent values that each element reads. A pass backwards finds the elements that count towards the
density, since a mask or an index may keep few of them. A nonlinear function that counts ties the
values it reads to one another.

Whatever cannot be followed is taken to tie nothing. So this finds only ties that the translation
would find too, and what it lets pass meets the same limit later.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_apm.arrays import Array
from pymc_apm.expression.limits import WIDE_SUM, check_entries
from pymc_apm.model import ordering
from pymc_apm.model.dependence import Kind
from pymc_apm.model.graphs import (
    INDEXING,
    REARRANGING,
    WRITING,
    core_names,
    dtype_of,
    inner_graph,
    op_names,
)
from pymc_apm.model.outlines import (
    EVERYWHERE,
    MOST_MEMBERS,
    NOWHERE,
    Outline,
    Read,
    both,
    compact,
    either,
    merged,
    with_axes,
)
from pymc_apm.model.rules.numbers import joined_parts, on_numbers, shuffled
from pymc_apm.model.rules.registry import Translator

_LARGE = 400_000  # elements, which take about a second to translate
_MOST_VALUES = 16_000  # whose matrix of ties takes 256 MB
_MOVING = INDEXING | WRITING | REARRANGING
_UNCHANGED = {"CheckAndRaise", "SpecifyShape", "ViewOp"}
_REDUCING = {"Sum", "Max", "LogSumExp"}
#: Elementwise Ops that pass a slope on, and those that also have a curvature.
_SLOPED = {
    *("Add", "Sub", "Neg", "Identity", "Cast", "Second", "Switch", "Mul", "TrueDiv"),
    *("Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip", "Conj", "Real"),
}
_CURVED = {
    *("Sqr", "Sqrt", "Pow", "Abs", "Reciprocal", "Exp", "Expm1", "Log", "Log1p", "Log1mexp"),
    *("Sigmoid", "Softplus", "Tanh", "Sin", "Cos", "Erf", "Erfc", "Erfcx", "GammaLn"),
}


class _Step(NamedTuple):
    """What one node of the graph does."""

    result: Outline
    #: From the elements of the result that count, those of each input that do.
    back: Callable[[Array], list[tuple[Variable, Array]]] = lambda _: []
    ties: Sequence[tuple[Read, Read]] = ()


def is_large(node: Apply, shape_of: Callable[[Variable], tuple[int, ...]]) -> bool:
    """Whether a node may make a large array, given the shapes of its inputs."""
    names, shape = core_names(node.op), getattr(node.outputs[0].type, "shape", ())
    if "Elemwise" in names:
        shape = np.broadcast_shapes(*map(shape_of, node.inputs))
    elif _is_product(node):
        left, right = map(shape_of, node.inputs)
        shape = (*left[:-1], right[-1])
    elif names & INDEXING and None in shape:
        indices = [shape_of(item)[::-1] for item in node.inputs[1:] if _is_index(item)]
        shape = tuple(map(max, itertools.zip_longest(*indices, fillvalue=1)))
    return math.prod(length or 1 for length in shape) >= _LARGE


def _is_index(variable: Variable) -> bool:
    return "int" in dtype_of(variable)


def _is_product(node: Apply) -> bool:
    return "Dot" in core_names(node.op) and all(
        item.ndim >= 2 and not hasattr(item.type, "format") for item in node.inputs
    )


def check_pairs(translator: Translator, density: Variable) -> None:
    """Refuse a density that plainly ties too many values. The translator serves for small parts."""
    follower = _Follower(translator)
    follower.follow(density)
    counting = {density: EVERYWHERE}
    pairs: dict[frozenset[int], tuple[Array, Array, Array]] = {}
    while follower.steps:
        output, step = follower.steps.popitem()
        counts = counting.pop(output, NOWHERE)
        if step is None or not counts.any():
            continue
        for first, second in step.ties:
            key = frozenset((id(first.ids), id(second.ids)))
            earlier = pairs[key][2] if key in pairs else NOWHERE
            where = either(earlier, both(counts, first.where, second.where))
            pairs[key] = first.ids, second.ids, where
        for item, input_counts in step.back(counts):
            counting[item] = either(counting.get(item, NOWHERE), input_counts)
    # Discrete and continuous values are eliminated apart.
    is_discrete = translator.coordinates.is_discrete
    for is_wanted in (~is_discrete, is_discrete):
        if (ties := _matrix(list(pairs.values()), is_wanted)) is not None:
            ordering.check_work(ties)


def _matrix(pairs: list[tuple[Array, Array, Array]], is_wanted: Array) -> Array | None:
    """Return which of the wanted values are tied to which, unless they are too many to list."""
    is_read = np.zeros(is_wanted.size + 1, bool)  # `NO_LATENT` has the last place
    for ids in {id(side): side for pair in pairs for side in pair[:2]}.values():
        is_read[ids] = True
    is_read &= np.r_[is_wanted, False]
    size = int(np.count_nonzero(is_read))
    if not 0 < size <= _MOST_VALUES:
        return None
    numbers = np.where(is_read, np.cumsum(is_read) - 1, size)
    ties = np.zeros((size + 1, size + 1), bool)
    for first, second, where in pairs:
        ties[np.where(where, numbers[first], size), numbers[second]] = True
    np.fill_diagonal(ties, False)
    return (ties | ties.T)[:size, :size]


class _Follower:
    """The pass forwards."""

    def __init__(self, translator: Translator) -> None:
        self._translator, self._kind = translator, translator.kind
        #: For each array that is large or comes from one, in order. None if it cannot be followed.
        self.steps: dict[Variable, _Step | None] = {}
        self._small: dict[Variable, Outline] = {}

    def follow(self, variable: Variable) -> None:
        """Add the steps that lead to a variable."""
        for node in toposort([variable], blockers=self.steps):
            output = node.outputs[0]
            if self._kind(output) != Kind.LATENT or output in self.steps:
                continue
            if any(i in self.steps for i in node.inputs) or is_large(node, self._translator.shape):
                step = self._step(node)
                self.steps |= dict.fromkeys(node.outputs) | {output: step}

    def _outline(self, variable: Variable) -> Outline | None:
        if variable in self.steps:
            step = self.steps[variable]
            return step.result if step else None
        if variable not in self._small:
            translator, kind = self._translator, self._kind(variable)
            if kind == Kind.LATENT:
                found = Outline.of_tensor(translator.tensor(variable))
            elif kind == Kind.DATA:
                found = Outline.of_data(np.asarray(translator.start[variable]))
            else:
                found = Outline(translator.shape(variable), [], EVERYWHERE, EVERYWHERE)
            self._small[variable] = found
        return self._small[variable]

    def _step(self, node: Apply) -> _Step | None:
        names, first = set(op_names(node.op)), node.inputs[0]
        if "Elemwise" in names:
            return self._elementwise(node)
        if _is_product(node):
            return self._product(node)
        if "Join" in names:
            return self._joined(node)
        if isinstance(node.op, OpFromGraph):
            self.follow(first := inner_graph(node.op, node.inputs)[0])
        elif not names & {*_UNCHANGED, *_MOVING, *_REDUCING, "DimShuffle"}:
            return None
        if (given := self._outline(first)) is None:
            return None
        if names & _UNCHANGED or isinstance(node.op, OpFromGraph):
            return _Step(given, lambda counts: [(first, counts)])
        if "DimShuffle" in names:
            return _shuffled(first, given, node.op.new_order)
        if names & _REDUCING:
            axes = np.arange(first.ndim) if node.op.axis is None else np.atleast_1d(node.op.axis)
            return _reduced(first, given, tuple(axes % max(first.ndim, 1)))
        is_written, kinds = bool(names & WRITING), list(map(self._kind, node.inputs[1:]))
        if Kind.LATENT in kinds:
            return self._looked_up(node, given) if names & INDEXING else None
        indices = kinds[1:] if is_written else kinds
        return None if any(indices) else self._moved(node, given, is_written)

    def _moved(self, node: Apply, given: Outline, is_written: bool) -> _Step:
        point, size = self._translator.start, math.prod(given.shape)
        arrays = {0: np.arange(size, dtype=float).reshape(given.shape)}
        if is_written:  # what is written over reads nothing
            arrays[1] = np.full(np.shape(point[node.inputs[1]]), np.nan)
        places = np.asarray(on_numbers(node, arrays, point.__getitem__)[0])
        is_kept = compact(~np.isnan(places))
        places = np.where(is_kept, places, 0).astype(np.int32)

        def back(counts: Array) -> list[tuple[Variable, Array]]:
            found = np.zeros(size, bool)
            found[places[np.broadcast_to(both(counts, is_kept), places.shape)]] = True
            return [(node.inputs[0], compact(found.reshape(given.shape)))]

        moved = given.moved(places.shape, lambda a: np.broadcast_to(a, given.shape).ravel()[places])
        reads = [read.masked(is_kept) for read in moved.reads]
        holds, fails = both(is_kept, moved.may_hold), both(is_kept, moved.may_fail)
        return _Step(Outline(moved.shape, reads, holds, fails), back)

    def _joined(self, node: Apply) -> _Step | None:
        axis, inputs = joined_parts(node, self._translator.start.__getitem__)
        parts = [part for part in map(self._outline, inputs) if part]
        if len(parts) < len(inputs):
            return None
        is_open = np.concatenate([np.broadcast_to(p.is_open, p.shape) for p in parts], axis)
        shape, is_open = is_open.shape, compact(is_open)

        def back(counts: Array) -> list[tuple[Variable, Array]]:
            ends = np.cumsum([part.shape[axis] for part in parts])[:-1]
            pieces = np.split(np.broadcast_to(counts, shape), ends, axis)
            return list(zip(inputs, map(compact, pieces), strict=True))

        return _Step(Outline(shape, [], is_open, is_open), back)

    def _looked_up(self, node: Apply, table: Outline) -> _Step | None:
        """Follow a block model's ``table[z[:, None], z]``, or its ``table[z][:, z]``."""
        places = [place for place, item in enumerate(node.inputs) if place and _is_index(item)]
        indices = [index for index in (self._outline(node.inputs[k]) for k in places) if index]
        if len(indices) < len(places):
            return None
        shape = np.broadcast_shapes(*(index.shape for index in indices))
        reads = [read for index in indices for read in index.reads]
        if len(indices) == len(shape) == 1 and len(table.shape) == 2:
            numbers = np.arange(math.prod(table.shape), dtype=float).reshape(table.shape)
            given = {0: numbers, places[0]: np.zeros(1, int)}
            first = on_numbers(node, given, self._translator.start.__getitem__)[0]
            if not np.array_equal(first, numbers[:, :1]):
                return None
            shape, reads = (table.shape[0], *shape), [*reads, *table.member(1, 0).reads]
        elif len(indices) != len(table.shape) or len(shape) != node.outputs[0].ndim:
            return None
        check_entries(math.prod(shape))
        result = Outline.of_reads(shape, self._of_discrete(reads))
        return _Step(result, ties=list(itertools.combinations(result.reads, 2)))

    def _of_discrete(self, reads: list[Read]) -> list[Read]:
        is_discrete = np.r_[self._translator.coordinates.is_discrete, True]
        return [read for read in reads if is_discrete[:-1].any() and is_discrete[read.ids].all()]

    def _product(self, node: Apply) -> _Step | None:
        """Follow a matrix product by its first few summands."""
        if Kind.DATA in map(self._kind, node.inputs):
            return None
        left, right = map(self._outline, node.inputs)
        if not left or not right or left.shape[-1] >= WIDE_SUM:
            return None
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        shape = (*batch, left.shape[-2], right.shape[-1])
        check_entries(math.prod(shape) * left.shape[-1])
        reads: list[Read] = []
        ties: list[tuple[Read, Read]] = []
        for k in range(min(left.shape[-1], MOST_MEMBERS)):
            factors = left.member(-1, k), right.member(-2, k)
            is_open = both(*(factor.is_open for factor in factors))
            ones, others = ([read.masked(is_open) for read in factor.reads] for factor in factors)
            reads += [*ones, *others]
            ties += itertools.product(ones, others)
        return _Step(Outline.of_reads(shape, reads), ties=ties)

    def _elementwise(self, node: Apply) -> _Step | None:
        name, output = op_names(node.op)[0], node.outputs[0]
        given = list(map(self._outline, node.inputs))
        known = [item for item, arg in zip(node.inputs, given, strict=True) if arg]
        for axis, is_unit in enumerate(output.broadcastable):
            if not is_unit and all(item.broadcastable[axis] for item in known):
                return None  # only an input that cannot be followed has this length
        args = [arg or Outline((), [], NOWHERE, NOWHERE) for arg in given]
        shape = np.broadcast_shapes((1,) * output.ndim, *(arg.shape for arg in args))
        check_entries(math.prod(shape))
        masks, may_hold, may_fail = _masks(name, args)
        if name == "Pow" and self._kind(node.inputs[1]) == Kind.DATA:
            masks[0] = compact(~np.isin(self._translator.start[node.inputs[1]], (0, 1)))
        by_arg = [[r.masked(mask) for r in a.reads] for a, mask in zip(args, masks, strict=True)]
        # A comparison ties discrete values, but has no curvature to tie continuous ones.
        is_flat = name not in _SLOPED | _CURVED or "float" not in output.dtype
        reads = merged(itertools.chain(*by_arg))
        reads = self._of_discrete(reads) if is_flat else reads
        ties: list[tuple[Read, Read]] = []
        if name not in _SLOPED:
            ties += itertools.combinations(reads, 2)
        elif name in ("Mul", "TrueDiv"):
            for ones, others in itertools.combinations(by_arg, 2):
                ties += itertools.product(ones, others)
            ties += itertools.combinations(by_arg[1] if name == "TrueDiv" else [], 2)

        def back(counts: Array) -> list[tuple[Variable, Array]]:
            found = []
            for item, mask in zip(node.inputs, masks, strict=True):
                axes = tuple(np.flatnonzero(item.broadcastable).tolist())
                where = with_axes(both(counts, mask), output.ndim)
                found.append((item, compact(where.any(axes, keepdims=True))))
            return found if reads or not is_flat else []

        return _Step(Outline(shape, reads, may_hold, may_fail), back, ties)


def _masks(name: str, args: list[Outline]) -> tuple[list[Array], Array, Array]:
    """Return where each argument matters, and where the result may hold and may fail."""
    holds, fails = [arg.may_hold for arg in args], [arg.may_fail for arg in args]
    if name in ("Mul", "AND"):
        return [both(*holds)] * len(args), both(*holds), either(*fails)
    if name == "OR":
        return [both(*fails)] * len(args), either(*holds), both(*fails)
    if name == "Switch":
        may_hold, may_fail = (
            either(both(holds[0], where[1]), both(fails[0], where[2])) for where in (holds, fails)
        )
        return [args[0].is_open, holds[0], fails[0]], may_hold, may_fail
    if name == "Second":
        return [NOWHERE, EVERYWHERE], holds[1], fails[1]
    if name == "TrueDiv":
        return [EVERYWHERE, holds[0]], holds[0], either(fails[0], args[1].is_open)
    if name == "Invert":
        return [EVERYWHERE], fails[0], holds[0]
    is_open = either(*(arg.is_open for arg in args))
    return [EVERYWHERE] * len(args), is_open, is_open


def _shuffled(variable: Variable, given: Outline, order: tuple[int | str, ...]) -> _Step:
    undone = [order.index(axis) if axis in order else "x" for axis in range(len(given.shape))]

    def back(counts: Array) -> list[tuple[Variable, Array]]:
        return [(variable, compact(shuffled(with_axes(counts, len(order)), undone)))]

    shape = tuple(1 if isinstance(axis, str) else given.shape[axis] for axis in order)
    return _Step(given.moved(shape, lambda array: shuffled(array, order)), back)


def _reduced(variable: Variable, given: Outline, axes: tuple[int, ...]) -> _Step:
    """Follow a sum by its members if they are few. A long one may get a coordinate of its own."""
    shape = tuple(length for axis, length in enumerate(given.shape) if axis not in axes)
    reads: list[Read] = []
    if len(axes) == 1 and given.shape[axes[0]] < WIDE_SUM:
        for k in range(min(given.shape[axes[0]], MOST_MEMBERS)):
            reads += given.member(axes[0], k).moved(shape, lambda a: a.squeeze(axes)).reads
    is_open = compact(with_axes(given.is_open, len(given.shape)).any(axes))

    def back(counts: Array) -> list[tuple[Variable, Array]]:
        return [(variable, compact(np.expand_dims(with_axes(counts, len(shape)), axes)))]

    return _Step(Outline(shape, merged(reads), is_open, is_open), back)

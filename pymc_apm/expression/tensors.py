"""Arrays whose elements are rows of nodes."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply, take, total, unrolled
from pymc_apm.expression.limits import WIDEST_TERM, Unsupported, check_entries
from pymc_apm.expression.nodes import Node, const

# Selecting rows of a sum copies its members, so sums within sums would grow exponentially.
_DEEPEST_SUM = 3
Index = int | slice | Array | EllipsisType | None


class Tensor:
    """``codes`` numbers the rows of ``pieces``, end to end. Indexing only moves codes about."""

    def __init__(self, pieces: list[tuple[Node, int]], codes: ArrayLike) -> None:
        self.pieces, self.codes = pieces, np.asarray(codes)
        self._starts = np.cumsum([0, *(count for _, count in pieces)])

    @classmethod
    def of(cls, node: Node, shape: tuple[int, ...]) -> "Tensor":
        """Arrange a node's rows in ``shape``."""
        count = math.prod(shape)
        return cls([(node, count)], np.arange(count).reshape(shape))

    @classmethod
    def constant(cls, values: ArrayLike) -> "Tensor":
        return cls.of(const(values if np.size(values) else 0), np.shape(values))

    @classmethod
    def assembled(cls, shape: tuple[int, ...], parts: list[tuple[Array, Node]]) -> "Tensor":
        """Undo `parts`."""
        codes, start = np.empty(math.prod(shape), np.int64), 0
        for places, _ in parts:
            codes[places] = np.arange(start, start := start + places.size)
        return cls([(node, places.size) for places, node in parts], codes.reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def moved(self, move: Callable[[Array], ArrayLike]) -> "Tensor":
        """Return the tensor that ``move`` would make, if it only rearranges elements."""
        return Tensor(self.pieces, move(self.codes))

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Tensor":
        return Tensor(self.pieces, self.codes[index])

    def reshape(self, shape: int | tuple[int, ...]) -> "Tensor":
        return Tensor(self.pieces, self.codes.reshape(shape))

    def broadcast_to(self, shape: tuple[int, ...]) -> "Tensor":
        return Tensor(self.pieces, np.broadcast_to(self.codes, shape))

    def owners(self) -> Array:
        """Return each element's piece, flattened."""
        return np.searchsorted(self._starts, self.codes.ravel(), side="right") - 1

    def rows(self, places: Array) -> Node:
        """Return the elements at flat ``places``, which must share a piece, as a node."""
        codes = self.codes.flat[places]
        piece = np.searchsorted(self._starts, codes[0], side="right") - 1
        return take(self.pieces[piece][0], codes - self._starts[piece])

    def parts(self) -> list[tuple[Array, Node]]:
        """Return the flat places of each piece in use, with their elements as a node."""
        return [(places, self.rows(places)) for places in _groups(self.owners())]

    def flat(self) -> Node:
        """Return all elements as one node."""
        return total(self.codes.size, self.parts())


def _groups(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if order.size else []


def combined(tensors: Sequence[Tensor], move: Callable[..., list[Array]]) -> list[Tensor]:
    """Return the tensors that ``move`` would make from the elements of several."""
    pieces: list[tuple[Node, int]] = []
    codes = []
    for tensor in tensors:
        codes.append(tensor.codes + sum(count for _, count in pieces))
        pieces += tensor.pieces
    return [Tensor(pieces, result) for result in move(*codes)]


def _by_mask(op: str, args: list[Node], count: int) -> Iterator[tuple[Array, Node]]:
    """Apply ``op``, apart where data are zero, so that each row keeps only the branch it takes."""
    least = {"switch": 1, "and": 1, "or": 1, "mul": 2}.get(op)
    if least and max(arg.degree for arg in args) >= least:
        for place, arg in enumerate(args[: 1 if op == "switch" else 2]):
            if arg.op == "const" and arg.size > 1 and (op != "mul" or not arg.data.all()):
                for rows in _groups((arg.data != 0).astype(int)):
                    flag = const(arg.data[rows] if op == "mul" else arg.data[rows[0]] != 0)
                    taken = (flag if k == place else take(a, rows) for k, a in enumerate(args))
                    yield rows, apply(op, *taken)
                return
    yield np.arange(count), apply(op, *args)


def elementwise(op: str, *operands: Tensor | float) -> Tensor:
    """Apply an operation, with broadcasting."""
    tensors = [item if isinstance(item, Tensor) else Tensor.constant(item) for item in operands]
    shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    check_entries(math.prod(shape))
    tensors = [tensor.broadcast_to(shape) for tensor in tensors]
    labels = np.zeros(math.prod(shape), np.int64)
    for tensor in tensors:
        if len(tensor.pieces) > 1:
            labels = labels * len(tensor.pieces) + tensor.owners()
    parts = [
        (places[rows], node)
        for places in _groups(labels)
        for rows, node in _by_mask(op, [tensor.rows(places) for tensor in tensors], places.size)
    ]
    return Tensor.assembled(shape, parts)


def scattered(tensor: Tensor, targets: Array, shape: tuple[int, ...]) -> Tensor:
    """Add each element into the flat place of a new tensor that ``targets`` gives it."""
    targets = np.broadcast_to(targets, tensor.shape).ravel()
    parts = [(targets[places], node) for places, node in tensor.parts()]
    if not math.prod(shape):
        return Tensor.constant(np.zeros(shape))
    result = total(math.prod(shape), parts)
    if result.sum_depth > _DEEPEST_SUM and np.bincount(targets).max() * len(parts) <= WIDEST_TERM:
        sums = (total(math.prod(shape), [part]) for part in parts)
        members = (unrolled(node) if node.op == "sum" else node for node in sums)
        result = functools.reduce(functools.partial(apply, "add"), members)
    return Tensor.of(result, shape)


def _gathered(tensor: Tensor, axes: Sequence[int] | None) -> Tensor:
    """Merge ``axes`` into one last axis."""
    axes = list(range(tensor.codes.ndim)) if axes is None else list(axes)
    codes = np.moveaxis(tensor.codes, axes, range(-len(axes), 0))
    kept = codes.shape[: codes.ndim - len(axes)]
    return Tensor(tensor.pieces, codes.reshape(*kept, math.prod(codes.shape[len(kept) :])))


def summed(tensor: Tensor, axes: Sequence[int] | None) -> Tensor:
    """Sum over ``axes``."""
    tensor = _gathered(tensor, axes)
    shape = tensor.shape[:-1]
    return scattered(tensor, np.arange(math.prod(shape)).reshape(*shape, 1), shape)


def reduced(op: str, tensor: Tensor, axes: Sequence[int] | None) -> Tensor:
    """Combine the elements along ``axes`` pair by pair."""
    tensor = _gathered(tensor, axes)
    if not 0 < tensor.shape[-1] <= WIDEST_TERM:
        raise Unsupported(
            f"takes a product, maximum or log-sum-exp of {tensor.shape[-1]} latent values, and "
            f"the limit is {WIDEST_TERM}. Write it as a sum, or use NUTS"
        )
    members = [tensor[..., k] for k in range(tensor.shape[-1])]
    return functools.reduce(functools.partial(elementwise, op), members)

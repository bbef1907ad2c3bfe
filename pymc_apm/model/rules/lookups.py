"""Indexing by latent values: ``table[indices]`` reads the flat table at a place linear in them."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph import Apply

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply
from pymc_apm.expression.limits import WIDEST_TERM, Unsupported
from pymc_apm.expression.nodes import Node, rows_of
from pymc_apm.expression.tensors import Tensor, elementwise
from pymc_apm.model.rules.numbers import core_node, on_numbers
from pymc_apm.model.rules.registry import Translator

_e = elementwise


class _Index(NamedTuple):
    """An index for each element of the result, along an axis of the table."""

    tensor: Tensor
    stride: float
    length: float

    def offset(self, stride: Tensor | float) -> Tensor:
        """Return the index times a stride, or NaN outside the table."""
        inside = _e("and", _e("le", 0, self.tensor), _e("lt", self.tensor, self.length))
        return _e("switch", inside, _e("mul", self.tensor, stride), np.nan)


def looked_up(translator: Translator, node: Apply) -> Tensor:
    """Translate a node that indexes by latent values. A scan makes a batch of such nodes."""
    table = translator.tensor(node.inputs[0])
    batch = node.op.batch_ndim(node) if hasattr(node.op, "core_op") else 0
    moving, fixed = {}, {}
    for place, item in enumerate(node.inputs[1:], start=1):
        is_latent = translator.is_latent(item)
        if not is_latent and all(getattr(item, "broadcastable", ())[:batch]):
            fixed[place] = translator.value(item)[(0,) * batch] if batch else translator.value(item)
        elif item.dtype == "bool":
            raise Unsupported("selects elements by latent values in a way that cannot be analysed")
        elif is_latent:
            moving[place] = translator.tensor(item)
        else:
            moving[place] = Tensor.constant(translator.value(item))
    core, shape = core_node(node, node.inputs) if batch else node, table.shape[batch:]
    members = np.broadcast_shapes(*(part.shape[:batch] for part in (table, *moving.values())))
    zeros = {place: np.zeros(index.shape[batch:], int) for place, index in moving.items()}

    def run(numbers: Array, changed: dict[int, Array]) -> Array:
        return on_numbers(core, {0: numbers} | fixed | zeros | changed, translator.value)[0]

    numbers = np.arange(math.prod(shape), dtype=float).reshape(shape)
    base, indices = run(numbers, {}), []
    for place, index in moving.items():
        last = run(numbers, {place: zeros[place] - 1})
        if last.shape != base.shape:
            raise Unsupported("slices by a latent value. Write it with pm.math.switch")
        if not (last - base).any():  # an axis of length one
            translator.indices.append((index, 1))
            continue
        stride = (run(numbers, {place: zeros[place] + 1}) - base).flat[0]
        length, count = (last - base).flat[0] / stride + 1, zeros[place].size
        axis = next(
            a for a, n in enumerate(shape) if n == length and math.prod(shape[a + 1 :]) == stride
        )
        # Which element of the index serves each element of the result?
        ruler = np.arange(count, dtype=float).reshape(-1, *[1] * (len(shape) - axis - 1))
        ruler = np.broadcast_to(ruler, (*shape[:axis], count, *shape[axis + 1 :]))
        served = run(ruler, {place: np.arange(count).reshape(zeros[place].shape)}).astype(int)
        index = index.reshape((*index.shape[:batch], count))[..., served]
        index = index.broadcast_to(members + base.shape)
        translator.indices.append((index, length))
        wrapped = _e("switch", _e("lt", index, 0), _e("add", index, length), index)
        indices.append(_Index(wrapped, stride, length))
    firsts = np.arange(0, table.codes.size, numbers.size)
    base = firsts.reshape(table.shape[:batch] + (1,) * base.ndim) + base
    base = np.broadcast_to(base, members + base.shape[batch:]).astype(int)
    return _read(table, base, indices)


def _read(table: Tensor, base: Array, indices: list[_Index]) -> Tensor:
    """Return the entries at ``base`` plus each index times its stride."""
    latent = []
    for index in indices:
        if any(node.degree for node, _ in index.tensor.pieces):
            latent.append(index)
        else:  # the step of a scan
            given = rows_of(index.offset(index.stride).flat().data, base.size).reshape(base.shape)
            if np.isnan(given).any():
                raise IndexError("an index is out of bounds")
            base = base + given.astype(int)
    if not latent or any(node.degree for node, _ in table.pieces):
        return _chosen(table, base, latent)
    offset = functools.reduce(functools.partial(_e, "add"), (i.offset(i.stride) for i in latent))
    return _entries(_e("add", offset, Tensor.constant(base)), table.flat())


def _chosen(table: Tensor, base: Array, indices: list[_Index]) -> Tensor:
    """Return the entries of a table of latent values, by trying each value of each index."""
    if not indices:
        return table.reshape(-1)[base]
    index, result = indices[0], Tensor.constant(np.nan)

    def entries() -> Iterator[Tensor]:
        for k in range(int(index.length)):
            yield _chosen(table, np.asarray(base + int(k * index.stride)), indices[1:])

    if len(indices) == 1 and (composed := _composed(entries(), index)):
        return composed
    if math.prod(each.length for each in indices) > WIDEST_TERM:
        raise Unsupported(
            f"picks among more than {WIDEST_TERM} latent values by another. Marginalise only the "
            "index"
        )
    for k, entry in enumerate(entries()):
        result = _e("switch", _e("eq", index.tensor, k), entry, result)
    return result


def _composed(entries: Iterator[Tensor], index: _Index) -> Tensor | None:
    """Return ``P[i][j]`` as one read of P, if the ``entries`` are evenly spaced reads of it.

    Trying each j would make a hidden Markov model's time cubic in its number of states.
    """
    reads: set[tuple[tuple[bytes, Node, Node], ...]] = set()
    shifts = []
    for entry in entries:
        parts, entry_shifts = entry.parts(), np.empty(entry.codes.size)
        if any(node.op != "lookup" for _, node in parts):
            return None
        found = [(at, *_without_shift(node.args[0]), node.args[1]) for at, node in parts]
        for at, _, shift, _ in found:
            entry_shifts[at] = shift
        reads.add(tuple((at.tobytes(), place, table) for at, place, _, table in found))
        shifts.append(entry_shifts.reshape(entry.shape))
    steps, tables = np.diff(shifts, axis=0), {table for *_, table in found}
    if len(reads) > 1 or len(tables) > 1 or (steps != steps[0]).any():
        return None
    first = Tensor.assembled(index.tensor.shape, [(at, place) for at, place, *_ in found])
    offset = _e("add", first, index.offset(Tensor.constant(steps[0])))
    return _entries(_e("add", offset, Tensor.constant(shifts[0])), tables.pop())


def _without_shift(place: Node) -> tuple[Node, ArrayLike]:
    is_shifted = place.op == "add" and place.args[1].op == "const"
    return (place.args[0], place.args[1].data) if is_shifted else (place, 0.0)


def _entries(places: Tensor, table: Node) -> Tensor:
    parts = [(at, apply("lookup", part, table)) for at, part in places.parts()]
    return Tensor.assembled(places.shape, parts)

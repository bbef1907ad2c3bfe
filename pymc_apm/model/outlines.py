"""The outline of a large array: its shape, and some of the latent values that its elements read.

An outline keeps broadcast axes at a length of one, so that of u[:, None] - u is as small as u. It
may leave out what an element reads, but never claims more. `pairs` follows a graph with them.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE, rewrite
from pymc_apm.expression.nodes import latent_parts
from pymc_apm.expression.summands import NO_LATENT, any_latent
from pymc_apm.expression.tensors import Tensor

#: The latent values that are followed for each element, and the members of each sum.
MOST_READ, MOST_MEMBERS = 8, 4
EVERYWHERE, NOWHERE = np.array(True), np.array(False)


class Read(NamedTuple):
    """Each element reads the latent value ``ids``, but only ``where`` that mask holds."""

    ids: Array
    where: Array

    def masked(self, mask: Array) -> "Read":
        return Read(self.ids, both(self.where, mask))


class Outline(NamedTuple):
    """All of its arrays broadcast to the ``shape``."""

    shape: tuple[int, ...]
    reads: list[Read]
    #: Where the data are known to leave an element free to be other than zero, and to be zero.
    may_hold: Array
    may_fail: Array

    @classmethod
    def of_data(cls, values: Array) -> "Outline":
        holds = compact(values != 0)
        return cls(values.shape, [], holds, np.asarray(~holds))

    @classmethod
    def of_reads(cls, shape: tuple[int, ...], reads: list[Read]) -> "Outline":
        is_open = either(*(read.where for read in reads))
        return cls(shape, merged(reads), is_open, is_open)

    @classmethod
    def of_tensor(cls, tensor: Tensor) -> "Outline":
        """Leave out what is read within sums, since a long one may get a coordinate of its own."""
        found: list[Array] = []
        for places, node in tensor.parts():
            parts = latent_parts(node)
            for number, value in enumerate([p for p in parts if p.op == "latent"][:MOST_MEMBERS]):
                if number == len(found):
                    found.append(np.full(tensor.shape, NO_LATENT, np.int32))
                alone = rewrite(node, {part: ONE for part in parts if part != value}.get)
                found[number].flat[places] = any_latent(alone, places.size)
        return cls.of_reads(tensor.shape, [Read(ids, compact(ids != NO_LATENT)) for ids in found])

    @property
    def is_open(self) -> Array:
        """Where the elements are known not to be constants."""
        return both(self.may_hold, self.may_fail)

    def moved(self, shape: tuple[int, ...], move: Callable[[Array], Array]) -> "Outline":
        """Return the elements rearranged. ``move`` gets arrays with all of their axes."""

        def each(array: Array) -> Array:
            return move(with_axes(array, len(self.shape))) if array.ndim else array

        reads = [Read(*map(each, read)) for read in self.reads]
        return Outline(shape, reads, each(self.may_hold), each(self.may_fail))

    def member(self, axis: int, k: int) -> "Outline":
        """Return the k-th slice along an axis, which stays with a length of one."""
        shape = list(self.shape)
        shape[axis] = 1
        return self.moved(tuple(shape), lambda a: a.take([min(k, a.shape[axis] - 1)], axis))


def merged(reads: Iterable[Read]) -> list[Read]:
    """Return the first few reads, with one for all that share their array of latent values."""
    found: dict[int, Read] = {}
    for ids, where in reads:
        earlier = found.get(id(ids), Read(ids, NOWHERE))
        found[id(ids)] = Read(ids, either(where, earlier.where))
    return [read for read in found.values() if read.where.any()][:MOST_READ]


def with_axes(array: Array, ndim: int) -> Array:
    """Put axes of length one in front."""
    return array.reshape((1,) * (ndim - array.ndim) + array.shape)


def compact(mask: Array) -> Array:
    """Return a mask that is the same everywhere as one truth, which costs nothing to pass on."""
    return EVERYWHERE if mask.all() else np.asarray(mask) if mask.any() else NOWHERE


def both(*masks: Array) -> Array:
    """Return where all masks hold."""
    return _joined(np.logical_and, EVERYWHERE, masks)


def either(*masks: Array) -> Array:
    """Return where any mask holds."""
    return _joined(np.logical_or, NOWHERE, masks)


def _joined(join: np.ufunc, neutral: Array, masks: tuple[Array, ...]) -> Array:
    if any(not mask.ndim and mask != neutral for mask in masks):
        return np.asarray(~neutral)
    distinct = list({id(mask): mask for mask in masks if mask.ndim}.values())
    return compact(functools.reduce(join, distinct)) if distinct else neutral

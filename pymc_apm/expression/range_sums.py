"""Sums over ranges of rows, at a cost that does not grow with the length of the range.

The rows are cut into runs of 1, 2, 4, ... rows, and running sums are kept from both ends of each
run. Any range is the end of one run and the start of the next, for one length of run:

    Σ_{a ≤ i < b} x_i = (from a to the end of its run) + (from the start of b's run up to b),

where the length is 2^j, for the highest bit j in which a and b differ. A difference of two
cumulative sums would be simpler. But one row of -inf, or of -1e20, would spoil all later ranges.
"""

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, gathered, running, running_back, take
from pymc_apm.expression.nodes import Node, const


class RangeSums:
    """For consecutive groups of rows, of these ``lengths``. No range leaves its group.

    A *position* counts rows within a group, from 0 to its length. Each is a node with a row for
    each group, and so are the sums. The values that are summed read no latent values.
    """

    def __init__(self, lengths: Array) -> None:
        groups = np.repeat(np.arange(lengths.size), lengths + 1)
        origins = np.cumsum(lengths + 1) - (lengths + 1)
        self._origins, self._positions = const(origins), np.arange(groups.size) - origins[groups]
        #: For each position: whether a row follows it, and which.
        self._has_row = self._positions < lengths[groups]
        self._rows = np.cumsum(self._has_row) - 1

    def around(self, position: Node, before: Node, after: Node) -> Node:
        """Return the sum of some values before a position, and of others from there on."""
        is_first = self._positions == 0
        table = apply("add", self._before(before, is_first), self._after(after, is_first))
        return apply("lookup", apply("add", self._origins, position), table)

    def between(self, start: Node, stop: Node, values: Node) -> Node:
        """Return the sum of the values from one position up to another, or 0 if none lie there."""
        lengths = 2 ** np.arange(int(self._positions.max()).bit_length())
        is_first = (self._positions % lengths[:, None] == 0).ravel()
        is_empty, level = apply("le", stop, start), apply("differing_bits", start, stop)
        size = self._positions.size
        origins = apply("add", apply("mul", level, size), apply("sub", self._origins, size))
        head = apply("lookup", apply("add", origins, start), self._after(values, is_first))
        tail = apply("lookup", apply("add", origins, stop), self._before(values, is_first))
        return apply("switch", is_empty, ZERO, apply("add", head, tail))

    def _by_position(self, values: Node) -> Node:
        return apply("switch", const(self._has_row), take(values, self._rows), ZERO)

    def _before(self, values: Node, is_first: Array) -> Node:
        """Return the sums from the start of each run. The runs may cover the positions often."""
        if values.equals(0):
            return ZERO
        previous = (np.arange(is_first.size) - 1) % self._positions.size
        shifted = gathered(self._by_position(values), previous)
        return running(apply("switch", const(is_first), ZERO, shifted), is_first)

    def _after(self, values: Node, is_first: Array) -> Node:
        """Return those up to the end of each run."""
        if values.equals(0):
            return ZERO
        values = self._by_position(values)
        if is_first.size > self._positions.size:
            values = gathered(values, np.arange(is_first.size) % self._positions.size)
        return running_back(values, is_first)

"""Terms as tables of formulas in u, one for each combination of their discrete states.

The data often decide a state: a species that was seen is present, and so it exists. Such states are
found by arc consistency (Mackworth 1977): a state is impossible if some term has no possible
combination that holds it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import apply, rebuilt, rewrite
from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.nodes import Node, const, fold, leaf
from pymc_apm.expression.summands import is_impossible
from pymc_apm.marginal.elimination.integrator import Discrete
from pymc_apm.marginal.elimination.tables import grouped
from pymc_apm.model.terms import Term

#: Stands for the log of zero where a derivative must stay finite.
FLOOR = -1e300
TOO_LONG = "gives a formula that is too long"
_MOST_COMBINATIONS, _MOST_ROUNDS = 3000, 200


def given_continuous(term: Term, numbers: Array, is_discrete: Array, inputs: int) -> Term:
    """Return a term in which the continuous values are coefficients, after the first ``inputs``.

    ``numbers`` counts the values of each kind apart.
    """

    def replaced(node: Node) -> Node | None:
        if node.op != "latent":
            return None
        ids = numbers[node.data]
        if np.ptp(is_discrete[node.data].astype(int)):
            raise Unsupported("is not possible where a long sum adds up values of both kinds")
        return leaf("latent", ids) if is_discrete[node.data[0]] else leaf("input", inputs + ids)

    return replace(term, node=rewrite(term.node, replaced), neighbours=None)


class StateFormulas:
    """The states of each discrete value, numbered by a *digit* from 0.

    Those of a window are coefficients after the first ``inputs``: all values, then all log weights.
    """

    def __init__(self, discrete: Discrete, inputs: int) -> None:
        self._firsts, self.counts, states = discrete.listing()
        self._values, self._log_weights = states.values.copy(), states.log_weights.copy()
        in_windows = discrete.window_states.ravel()
        self._places, self.inputs = np.full(self._values.size, -1), 2 * in_windows.size
        self._places[in_windows] = inputs + np.arange(in_windows.size)
        self.is_listed = np.ones(self.counts.size, bool)
        for digit in range(self.counts.max() if self.inputs else 0):
            self.is_listed &= self._places[self._numbers(slice(None), digit)] < 0
        #: By value and digit.
        self.is_possible = np.arange(self.counts.max()) < self.counts[:, None]

    def _numbers(self, ids: Array | slice, digit: int) -> Array:
        return self._firsts[ids] + np.minimum(digit, self.counts[ids] - 1)

    def _node(self, numbers: Array, listed: Array, shift: int) -> Node:
        places = self._places[numbers]
        if places.max() < 0:
            return const(listed[numbers])
        moving = leaf("input", shift + np.where(places < 0, places.max(), places))
        moving = apply("opaque", moving)  # which needs no derivative
        return apply("switch", const(places < 0), const(listed[numbers]), moving)

    def value(self, ids: Array, digit: int) -> Node:
        """Return one state of each of these values."""
        return self._node(self._numbers(ids, digit), self._values, 0)

    def log_weight(self, ids: Array, digit: int) -> Node:
        """Return its log weight."""
        weight = self._node(self._numbers(ids, digit), self._log_weights, self.inputs // 2)
        return apply("switch", const(self.is_possible[ids, digit]), weight, FLOOR)


@dataclass
class Factor:
    """Rows of terms that read the discrete values ``ids``, with a formula for each combination."""

    name: str
    ids: Array  # by row and argument
    table: Array  # of nodes, with an axis for each argument


def factors_of(terms: list[Term], states: StateFormulas, inputs: int) -> list[Factor]:
    """Tabulate terms that are `given_continuous`, and make those values latent again."""
    groups = grouped(terms)
    shapes = [states.counts[group.ids].max(axis=0).tolist() for group in groups]
    if sum(map(math.prod, shapes)) > _MOST_COMBINATIONS:
        raise Unsupported(TOO_LONG)
    found = []
    for group, shape in zip(groups, shapes, strict=True):
        table = np.empty(shape, object)
        for digits in np.ndindex(*shape):
            pairs = zip(group.leaves, digits, strict=True)
            values = {value: states.value(value.data, digit) for value, digit in pairs}
            table[digits] = _in_continuous(group.node, values, inputs)
        found.append(Factor(group.name, group.ids, table))
    return found


def _in_continuous(root: Node, values: dict[Node, Node], inputs: int) -> Node:
    def known(node: Node) -> Node | None:
        if node.op == "input" and node.data[0] >= inputs:
            return leaf("latent", node.data - inputs)
        return None if node.args else values.get(node, node)

    return fold(root, known, rebuilt)


def rule_out(factors: list[Factor], states: StateFormulas) -> None:
    """Strike the impossible states from ``states.is_possible``."""
    masks = []
    for factor in factors:
        count, shape = len(factor.ids), factor.table.shape
        rows = np.column_stack([~is_impossible(node, count) for node in factor.table.flat])
        masks.append(rows.reshape(count, *shape))
    left = states.is_possible.copy()
    for _ in range(_MOST_ROUNDS):
        before = left.sum()
        for factor, mask in zip(factors, masks, strict=True):
            axes = range(1, mask.ndim)
            for axis, ids in zip(axes, factor.ids.T, strict=True):
                others = tuple(other for other in axes if other != axis)
                mask &= np.expand_dims(left[ids, : mask.shape[axis]], others)
            for axis, ids in zip(axes, factor.ids.T, strict=True):
                rows, digits = np.nonzero(~mask.any(tuple(a for a in axes if a != axis)))
                left[ids[rows], digits] = False
        if left.sum() == before:
            break
    if left.any(axis=1).all():  # and otherwise the data are impossible, which the estimate shows
        states.is_possible = left

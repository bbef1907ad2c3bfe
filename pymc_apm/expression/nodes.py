"""An expression with one value per row. Rows that share its shape are computed together.

Nothing here recurses along an expression, since a Python loop in a model makes it thousands deep.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymc_apm.arrays import Array
from pymc_apm.expression import intervals
from pymc_apm.expression.limits import check_entries, count_node
from pymc_apm.expression.operations import NUMPY, running_sums

#: The degree of anything that is not a polynomial of degree two or less in the latent values.
CURVED = 3
Result = TypeVar("Result")


class Node:
    """An operation on ``args``, or a leaf with ``data``. A size of 1 stands for any number of rows.

    The leaves are ``const`` (values), ``input`` (places in the vector of coefficients, which
    depends on the parameters), ``latent`` (numbers of latent values) and ``slot`` (an address in
    the machine). A ``sum`` adds row j of its i-th argument into its own row ``data[i][j]``. A
    ``lookup`` reads its second argument at the places that its first gives. A ``running`` has the
    `running_sums` of its arguments, which read no latent values. An input is finite, unless it
    stands inside an ``unchecked``, which leaves its values as they are. So does a ``held``, whose
    rows are computed once and then only picked. A ``product`` multiplies its argument by the matrix
    in its data. Neither reads latent values.

    ``low``, ``high``, ``is_finite`` and ``is_number`` are those of its `intervals.Interval`.
    """

    __slots__ = (
        *("_hash", "args", "data", "degree", "high", "interval", "is_exponential", "is_finite"),
        *("is_number", "key", "low", "op", "size", "sum_depth"),
    )

    def __init__(self, op: str, args: tuple["Node", ...], data: Any, size: int) -> None:
        count_node()
        self.op, self.args, self.data, self.size = op, args, data, size
        lengths = [rows.size for rows in data] if op == "sum" else ""
        digest = hashlib.sha1(f"{op} {size} {lengths}".encode(), usedforsecurity=False)
        digest.update(b"".join(arg.key for arg in args))
        for part in data if op == "sum" else [] if data is None else [data]:
            digest.update(np.ascontiguousarray(part))
        self.key: bytes = digest.digest()
        self._hash = int.from_bytes(self.key[:7])
        self.degree: int = _degree(op, [arg.degree for arg in args])
        self.sum_depth: int = max((arg.sum_depth for arg in args), default=0)
        if op == "sum":
            self.sum_depth += 1
        elif op in ("held", "product"):
            self.sum_depth = 0
        self.interval: intervals.Interval = _interval(self)
        self.low, self.high, self.is_finite, self.is_number = self.interval
        #: Whether it is non-negative, and its log is safer to compute than itself.
        self.is_exponential: bool = op in ("exp", "sigmoid") or (
            op in ("add", "mul", "div", "sum", "sqrt")
            and self.low >= 0
            and any(arg.is_exponential for arg in args)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, (self.op, self.args, self.data, self.size)

    def equals(self, value: float) -> bool:
        """Whether this is one constant in every row."""
        return self.op == "const" and self.size == 1 and self.data[0] == value

    @property
    def latent_args(self) -> list["Node"]:
        """The arguments that read latent values."""
        return [arg for arg in self.args if arg.degree]


def leaf(op: str, data: ArrayLike) -> Node:
    """Return a leaf, of size 1 if all its rows are alike."""
    data = np.array(data, dtype=float if op == "const" else np.int64).ravel()
    data = data[:1] if data.size > 1 and (data == data[0]).all() else data
    return Node(op, (), data, data.size)


def const(values: ArrayLike) -> Node:
    """Return constants."""
    return leaf("const", values)


def unchecked(node: Node) -> Node:
    """Return inputs that may be infinite or NaN."""
    return Node("unchecked", (node,), None, node.size)


def within(value: Node, low: float, high: float) -> Node:
    """Return a stand-in for a leaf that is known to lie in a range. It serves only for proofs."""
    node = Node("slot", (), np.r_[-1, low, high, value.data], value.size)
    node.interval = intervals.Interval(low, high, True, True)
    node.low, node.high, node.is_finite, node.is_number = node.interval
    return node


def _degree(op: str, degrees: list[int]) -> int:
    if op in ("latent", "slot"):
        return 1
    if not any(degrees):
        return 0
    if op in ("add", "sub", "neg", "sum") or (op == "switch" and not degrees[0]):
        return max(degrees)
    if op in ("mul", "sqr"):
        return min(degrees[0] + degrees[-1], CURVED)
    return degrees[0] if op == "div" and not degrees[1] else CURVED


def _interval(node: Node) -> intervals.Interval:
    op, args = node.op, [arg.interval for arg in node.args]
    if op == "const":
        return intervals.of_values(node.data)
    if op in ("latent", "input"):
        return intervals.REALS
    if op in ("slot", "unchecked", "running", "product"):
        return intervals.Interval()
    if op == "held":
        return args[0]
    if op == "lookup":  # NaN outside the table
        return intervals.Interval(args[1].low, args[1].high)
    if op == "sum":
        return intervals.of_sum([int(np.bincount(rows).max()) for rows in node.data], args)
    return intervals.of_operation(op, args)


def walk(
    roots: Iterable[Node], below: Callable[[Node], Iterable[Node]] = lambda node: node.args
) -> Iterator[Node]:
    """Yield each distinct node under ``roots`` once, after those that are ``below`` it."""
    seen: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *[(arg, False) for arg in below(node)][::-1]]


def nodes_with(op: str, *roots: Node) -> list[Node]:
    """Return the nodes with this operation under ``roots``."""
    return [node for node in walk(roots) if node.op == op]


def fold(
    root: Node,
    known: Callable[[Node], Result | None],
    combine: Callable[[Node, list[Result]], Result],
    done: dict[Node, Result] | None = None,
) -> Result:
    """Return ``known(root)``, or if that is None, ``combine(root, the same of its arguments)``.

    ``done`` keeps the results, and may serve several calls.
    """
    done = {} if done is None else done
    stack = [(root, False)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            done[node] = combine(node, [done[arg] for arg in node.args])
        elif node not in done:
            if (result := known(node)) is not None:
                done[node] = result
            else:
                stack += [(node, True), *[(arg, False) for arg in node.args[::-1]]]
    return done[root]


def rows_of(values: Array, count: int) -> Array:
    """Return a node's values or data for each of ``count`` rows."""
    return values if values.size == count else np.broadcast_to(values, count)


def joined(arrays: Iterable[Array]) -> Array:
    """Return arrays of indices end to end, even if there are none."""
    return np.concatenate([np.zeros(0, int), *arrays])


def evaluate(
    root: Node, inputs: Array, latents: Array, done: dict[Node, Array] | None = None
) -> Array:
    """Compute a node in NumPy. This is the interpreter's plain twin, and defines its meaning."""

    def of_leaf(node: Node) -> Array | None:
        if node.op in ("input", "latent"):
            return (inputs if node.op == "input" else latents)[node.data]
        return node.data if node.op == "const" else None

    def of_operation(node: Node, args: list[Array]) -> Array:
        if node.op == "sum":
            pairs = zip(node.data, args, strict=True)
            return np.sum(
                [np.bincount(at, rows_of(arg, at.size), node.size) for at, arg in pairs], 0
            )
        if node.op == "lookup":
            inside = (args[0] >= 0) & (args[0] < args[1].size)
            return np.where(inside, args[1][np.where(inside, args[0], 0).astype(int)], np.nan)
        if node.op == "running":
            return running_sums(*args)
        if node.op == "product":
            return node.data @ rows_of(args[0], node.data.shape[1])
        if node.op in ("unchecked", "held"):
            return args[0]
        return np.asarray(NUMPY[node.op](*args), float)

    with np.errstate(all="ignore"):
        return fold(root, of_leaf, of_operation, done)


def latent_parts(root: Node) -> list[Node]:
    """Return the ``latent`` leaves of a node, and the sums of latent values that hide others."""
    below = walk([root], lambda n: () if n.op == "sum" else n.latent_args)
    return [node for node in below if node.degree and node.op in ("latent", "sum")]


def latents_outside_sums(root: Node) -> list[Node]:
    """Return the `latent_parts` that are leaves."""
    return [node for node in latent_parts(root) if node.op == "latent"]


def latents_in(node: Node, count: int) -> tuple[Array, Array]:
    """Return the pairs (row, latent value) of which the row reads the value, with repeats."""
    pairs: list[tuple[Array, Array]] = []
    for part in latent_parts(node):
        if part.op == "latent":
            pairs.append((np.arange(count), rows_of(part.data, count)))
            continue
        for rows, arg in zip(part.data, part.args, strict=True):
            inner, ids = latents_in(arg, rows.size)
            if part.size == count:
                pairs.append((rows[inner], ids))
            else:
                check_entries(count * ids.size)
                pairs.append((np.repeat(np.arange(count), ids.size), np.tile(ids, count)))
    return joined(rows for rows, _ in pairs), joined(ids for _, ids in pairs)

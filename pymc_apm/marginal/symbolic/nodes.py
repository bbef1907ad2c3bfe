"""An expression with one value per row. Rows that share its shape are computed together."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pymc_apm.marginal.symbolic.operations import NUMPY, TRUTHS
from pymc_apm.mcmc.estimator import Array

#: The degree of anything that is not a polynomial of degree two or less in the latent values.
CURVED = 3
_TINY, _HUGE = 5e-324, 1e150
_ANY = (-math.inf, math.inf)


class Unsupported(Exception):
    """The model cannot be marginalised; the message continues "it ..."."""


class Node:
    """An operation on ``args``, or a leaf with ``data``. A size of 1 stands for any number of rows.

    The leaves are ``const`` (values), ``input`` (places in the vector of coefficients, which
    depends on the parameters), ``latent`` (numbers of latent values) and ``slot`` (an address in
    the machine). A ``sum`` adds row j of its i-th argument into its own row ``data[i][j]``. A
    ``lookup`` reads its second argument at the places that its first gives.
    """

    __slots__ = ("args", "data", "degree", "high", "key", "low", "op", "size")

    def __init__(self, op: str, args: tuple["Node", ...], data: Any, size: int) -> None:
        self.op, self.args, self.data, self.size = op, args, data, size
        lengths = [rows.size for rows in data] if op == "sum" else ""
        digest = hashlib.blake2b(f"{op} {size} {lengths}".encode(), digest_size=16)
        for part in (*(arg.key for arg in args), *(data if op == "sum" else [data])):
            digest.update(b"" if part is None else np.ascontiguousarray(part).tobytes())
        self.key: bytes = digest.digest()
        self.degree: int = _degree(op, [arg.degree for arg in args])
        self.low, self.high = _bounds(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __hash__(self) -> int:
        return int.from_bytes(self.key[:7])

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, (self.op, self.args, self.data, self.size)

    def equals(self, value: float) -> bool:
        """Whether this is one constant in every row."""
        return self.op == "const" and self.size == 1 and self.data[0] == value


def leaf(op: str, data: Any) -> Node:
    """Return a leaf, of size 1 if all its rows are alike."""
    data = np.array(data, dtype=float if op == "const" else np.int64).ravel()
    data = data[:1] if (data == data[:1]).all() else data
    return Node(op, (), data, data.size)


def const(values: Any) -> Node:
    """Return constants."""
    return leaf("const", values)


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


def _bounds(node: Node) -> tuple[float, float]:
    """Return limits on the values, in exact arithmetic. They settle most parameter checks."""
    op, ends = node.op, [(arg.low, arg.high) for arg in node.args]
    if op == "const":
        return (
            _ANY if np.isnan(node.data).any() else (float(node.data.min()), float(node.data.max()))
        )
    if op == "latent":
        return -_HUGE, _HUGE
    if op in TRUTHS:
        return 0.0, 1.0
    if op == "switch":
        return min(ends[1][0], ends[2][0]), max(ends[1][1], ends[2][1])
    if op == "sum":
        return (0.0, math.inf) if all(low >= 0 for low, _ in ends) else _ANY
    with np.errstate(all="ignore"):
        if op in ("exp", "sigmoid", "softplus"):
            low, high = NUMPY[op](np.array(ends[0]))
            return max(low, _TINY), max(high, _TINY)
        if op in ("sqr", "abs", "sqrt"):
            return _TINY * (ends[0][0] > 0), math.inf
        if op in ("mul", "div") and ends[0][0] > 0 and ends[1][0] > 0:
            return _TINY, ends[0][1] * ends[1][1] if op == "mul" else ends[0][1] / ends[1][0]
        if op in ("mul", "div") and ends[0][0] >= 0 and ends[1][0] >= 0:
            return 0.0, max(ends[0][1] * ends[1][1], 0.0) if op == "mul" and ends[0][1] and ends[1][
                1
            ] else math.inf
        if op in ("add", "sub", "neg", "mul", "max"):
            corners = NUMPY[op](*np.meshgrid(*ends))
            if not np.isnan(corners).any():
                return float(corners.min()), float(corners.max())
            if op == "add":
                return ends[0][0] + ends[1][0], ends[0][1] + ends[1][1]
    return _ANY


def walk(roots: Iterable[Node]) -> Iterator[Node]:
    """Yield each distinct node under ``roots`` once, arguments first."""
    seen: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((arg, False) for arg in node.args[::-1])]


def rows_of(values: Array, count: int) -> Array:
    """Return a node's values or data for each of ``count`` rows."""
    return values if values.size == count else np.broadcast_to(values, count)


def evaluate(root: Node, inputs: Array, latents: Array) -> Array:
    """Compute a node in NumPy. Slow: for checks, and for what is needed once per draw."""
    values: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk([root]):
            args = [values[arg] for arg in node.args]
            if node.op == "const":
                value = node.data
            elif node.op in ("input", "latent"):
                value = (inputs if node.op == "input" else latents)[node.data]
            elif node.op == "sum":
                value = sum(
                    np.bincount(rows, rows_of(arg, rows.size), node.size)
                    for rows, arg in zip(node.data, args, strict=True)
                )
            elif node.op == "lookup":
                inside = (args[0] >= 0) & (args[0] < args[1].size)
                value = np.where(inside, args[1][np.where(inside, args[0], 0).astype(int)], np.nan)
            else:
                value = NUMPY[node.op](*args)
            values[node] = np.asarray(value, dtype=float)
    return values[root]


def latents_in(node: Node, count: int) -> tuple[Array, Array]:
    """Return the pairs (row, latent value) of which the row reads the value, with repeats."""
    pairs: list[tuple[Array, Array]] = [(np.zeros(0, int), np.zeros(0, int))]
    seen, stack = {node}, [node]
    while stack:
        current = stack.pop()
        if current.op == "latent":
            pairs.append((np.arange(count), rows_of(current.data, count)))
        elif current.op == "sum":
            for rows, arg in zip(current.data, current.args, strict=True):
                inner, ids = latents_in(arg, rows.size)
                if current.size == count:
                    pairs.append((rows[inner], ids))
                else:
                    pairs.append((np.repeat(np.arange(count), ids.size), np.tile(ids, count)))
        else:
            stack += (
                fresh := {arg: None for arg in current.args if arg.degree and arg not in seen}
            )
            seen.update(fresh)
    return np.concatenate([p[0] for p in pairs]), np.concatenate([p[1] for p in pairs])

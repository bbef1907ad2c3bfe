"""Building nodes. Each is simplified, for speed and to keep logs of tiny numbers finite."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.limits import WIDEST_TERM, Unsupported, check_entries
from pymc_apm.expression.nodes import Node, const, fold, leaf, rows_of, unchecked
from pymc_apm.expression.operations import NUMPY, TRUTHS, running_sums

ZERO, ONE = const(0.0), const(1.0)
_HELD = ("held", "product", "running")


def apply(op: str, *operands: Node | float) -> Node:
    """Return an elementwise operation on nodes of one size, or of size 1."""
    args = tuple(arg if isinstance(arg, Node) else const(arg) for arg in operands)
    if op == "unchecked":
        return unchecked(*args)
    if op == "lookup":
        return _lookup(*args)
    if all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            function = running_sums if op == "running" else NUMPY[op]
            return const(function(*(arg.data for arg in args)))
    simpler = _RULES[op](*args) if op in _RULES else None
    return simpler or Node(op, args, None, max(arg.size for arg in args))


def _lookup(places: Node, table: Node) -> Node:
    if table.size == 1:
        return table
    if places.op != "const":
        return Node("lookup", (places, table), None, places.size)
    inside = (places.data >= 0) & (places.data < table.size)
    entries = take(table, np.where(inside, places.data, 0).astype(int))
    return apply("switch", const(inside), entries, np.nan)


def gathered(node: Node, rows: Array) -> Node:
    """Return rows of a node without latent values. Unlike `take`, it computes each only once."""
    if node.size == 1 or not node.args:
        return take(node, rows)
    places = const(rows)
    return Node("lookup", (places, node), None, places.size)


def held(node: Node) -> Node:
    """Return a node without latent values, such that `take` picks from it and copies nothing."""
    if node.size == 1 or not node.args or node.op in _HELD:
        return node
    return Node("held", (node,), None, node.size)


def matrix_times(matrix: Array, vector: Node) -> Node:
    """Return the product of numbers and a node without latent values."""
    return Node("product", (vector,), matrix, len(matrix))


def running(values: Node, is_first: Array) -> Node:
    """Return the sum of each row and those before it, back to the latest that ``is_first``."""
    return values if is_first.all() else apply("running", values, const(is_first))


def running_back(values: Node, is_first: Array) -> Node:
    """Return the sum of each row and those after it, up to but without the next that is first."""
    backwards = np.arange(is_first.size)[::-1]
    is_last = np.r_[is_first[1:], True]
    return gathered(running(gathered(values, backwards), is_last[backwards]), backwards)


def _add(a: Node, b: Node) -> Node | None:
    if a.equals(0) or b.equals(0):
        return b if a.equals(0) else a
    if "neg" in (a.op, b.op):
        return apply("sub", a, b.args[0]) if b.op == "neg" else apply("sub", b, a.args[0])
    return None


def _sub(a: Node, b: Node) -> Node | None:
    if a.equals(0) or b.equals(0):
        return apply("neg", b) if a.equals(0) else a
    if a.equals(1) and b.op == "sigmoid":
        return apply("sigmoid", apply("neg", b.args[0]))
    return None


def _mul(a: Node, b: Node) -> Node | None:
    for factor, other in ((a, b), (b, a)):
        if factor.equals(1) or (factor.equals(0) and other.is_finite):
            return other if factor.equals(1) else ZERO
        if factor.equals(-1):
            return apply("neg", other)
        # Gathering the factors that are not latent lets them be multiplied once per estimate.
        if not factor.degree and other.degree and other.op == "mul":
            inner, rest = sorted(other.args, key=lambda arg: arg.degree)
            if not inner.degree:
                return apply("mul", apply("mul", factor, inner), rest)
    return apply("sqr", a) if a == b else None


def _div(a: Node, b: Node) -> Node | None:
    if b.equals(1) or (a.equals(0) and b.low > 0 and b.is_number):
        return a
    if b.op == "exp":
        return apply("mul", a, apply("exp", apply("neg", b.args[0])))
    return None


def _pow(a: Node, b: Node) -> Node | None:
    if a.op == "exp" and a.args[0].is_finite:
        return apply("exp", apply("mul", b, a.args[0]))
    if b.op != "const" or b.size > 1:
        return None
    power = b.data[0]
    if power in (0, 0.5, 1, 2):
        return {0: ONE, 1: a}.get(power) or apply("sqr" if power == 2 else "sqrt", a)
    if power in (3, 4):
        return apply("mul", apply("sqr", a), apply("pow", a, power - 2))
    return apply("div", 1, apply("pow", a, -power)) if power in (-0.5, -1, -2) else None


def _log(root: Node) -> Node:
    """Take the log through products and sums of exponentials, whose values may underflow."""

    def whole(a: Node) -> Node | None:
        if a.op == "const":
            return apply("log", a)
        if a.op == "exp":
            return a.args[0]
        if a.op == "sigmoid":
            return apply("neg", apply("softplus", apply("neg", a.args[0])))
        if a.op == "sum" and a.degree and a.is_exponential:
            return _log(unrolled(a))
        lows = [arg.low for arg in a.args]
        is_split = a.op == "sqrt" or (
            a.op in ("mul", "div", "add")
            and any(arg.is_exponential for arg in a.args)
            # A negative factor has no log, though its product with zero has.
            and (all(low >= 0 for low in lows) or (a.op != "add" and any(low > 0 for low in lows)))
        )
        return None if is_split else Node("log", (a,), None, a.size)

    def from_logs(a: Node, logs: list[Node]) -> Node:
        if a.op == "sqrt":
            return apply("mul", 0.5, *logs)
        return apply({"mul": "add", "div": "sub", "add": "logaddexp"}[a.op], *logs)

    return fold(root, whole, from_logs)


def _log1p(a: Node) -> Node | None:
    if a.op == "neg" and a.args[0].op == "sigmoid":
        return apply("neg", apply("softplus", a.args[0].args[0]))
    return apply("softplus", a.args[0]) if a.op == "exp" else None


def _logaddexp(a: Node, b: Node) -> Node | None:
    for first, other in ((a, b), (b, a)):
        if first.equals(-np.inf) or first.equals(0):
            return apply("softplus", other) if first.equals(0) else other
    return None


def truth(a: Node) -> Node:
    """Return 1 where ``a`` is not zero, and 0 elsewhere."""
    return a if a.op in TRUTHS else apply("not", apply("eq", a, 0))


def _connective(decisive: bool, a: Node, b: Node) -> Node | None:
    for first, other in ((a, b), (b, a)):
        if first.op == "const" and first.size == 1:
            return const(decisive) if bool(first.data[0]) == decisive else truth(other)
    return None


def _switch(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.op == "const" and condition.size == 1:
        return a if condition.data[0] else b
    return a if a == b else None


def _comparison(a: Node, b: Node, always: bool, never: bool) -> Node | None:
    """Settle a comparison by the intervals. It is false of a NaN, whatever those say."""
    return ZERO if never else ONE if always and a.is_number and b.is_number else None


def _of_exp(factor: float, a: Node) -> Node | None:
    return apply("exp", apply("mul", factor, a.args[0])) if a.op == "exp" else None


_RULES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "log": _log,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "switch": _switch,
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
    "sqr": functools.partial(_of_exp, 2.0),
    "sqrt": functools.partial(_of_exp, 0.5),
    "abs": lambda a: a if a.low >= 0 else None,
    "not": lambda a: a.args[0] if a.op == "not" and a.args[0].op in TRUTHS else None,
    "and": functools.partial(_connective, False),
    "or": functools.partial(_connective, True),
    "lt": lambda a, b: _comparison(a, b, a.high < b.low, a.low >= b.high),
    "le": lambda a, b: _comparison(a, b, a.high <= b.low, a.low > b.high),
    "eq": lambda a, b: _comparison(a, b, a == b, a.high < b.low or a.low > b.high),
}


def total(size: int, parts: Iterable[tuple[Array, Node]]) -> Node:
    """Return a node of ``size`` rows: each part's rows, added into the rows that it names."""
    kept, fixed = [], np.zeros(size)
    for rows, node in parts:
        if node.op == "const":
            with np.errstate(invalid="ignore"):
                fixed += np.bincount(rows, rows_of(node.data, rows.size), size)
        elif rows.size:
            order = np.argsort(rows, kind="stable")
            kept.append((rows[order].astype(np.int64), take(node, order)))
    whole = [node for rows, node in kept if _is_identity(rows, size)]
    kept = [(rows, node) for rows, node in kept if not _is_identity(rows, size)]
    if kept:
        places, args = zip(*kept, strict=True)
        whole.append(Node("sum", args, places, size))
    return functools.reduce(functools.partial(apply, "add"), whole, const(fixed))


def _is_identity(rows: Array, size: int) -> bool:
    return rows.size == size and bool((rows == np.arange(size)).all())


def ranges(starts: Array, counts: Array) -> Array:
    """Return ``counts[i]`` consecutive numbers from each ``starts[i]``, end to end."""
    check_entries(size := counts.sum())
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(size)


def take_sum(node: Node, rows: Array) -> Node:
    """Return the given rows of a ``sum``, spelt out even if it has only one."""
    parts = []
    for places, arg in zip(node.data, node.args, strict=True):
        bounds = np.searchsorted(places, np.arange(node.size + 1))
        counts = np.diff(bounds)[rows]
        chosen = ranges(bounds[rows], counts)
        if chosen.size:
            parts.append((np.repeat(np.arange(rows.size), counts), take(arg, chosen)))
    return total(rows.size, parts)


def take(root: Node, rows: Array) -> Node:
    """Return the given rows of a node."""
    if root.size == 1 or _is_identity(rows, root.size):
        return root
    if root.sum_depth and rows.size > 1 and (rows == rows[0]).all():
        rows = rows[:1]  # one row then stands for all, and its members are not copied

    def taken(node: Node) -> Node | None:
        if node.size == 1:
            return node
        if node.op == "sum":
            return take_sum(node, rows)
        if node.op in _HELD:
            return gathered(node, rows)
        if node.op == "lookup":
            return apply("lookup", fold(node.args[0], taken, rebuilt, done), node.args[1])
        return None if node.args else leaf(node.op, node.data[rows])

    done: dict[Node, Node] = {}
    return fold(root, taken, rebuilt, done)


def rebuilt(node: Node, args: list[Node]) -> Node:
    """Return a node's operation on other arguments."""
    if tuple(args) == node.args:
        return node
    if node.op == "sum":
        return total(node.size, zip(node.data, args, strict=True))
    return apply(node.op, *args)


def unrolled(node: Node) -> Node:
    """Return a ``sum`` as a chain of additions, with one for each member of its longest row."""
    result, count = ZERO, 0
    for places, arg in zip(node.data, node.args, strict=True):
        bounds = np.searchsorted(places, np.arange(node.size + 1))
        counts = np.diff(bounds)
        count += counts.max()
        if count > WIDEST_TERM:
            raise Unsupported(
                f"is a nonlinear function of a sum over more than {WIDEST_TERM} latent values, or "
                "has a mixture component whose parameters they can make invalid. Split it into "
                "smaller terms, keep such parameters in range with a link, or use NUTS"
            )
        for member in range(counts.max()):
            present = member < counts
            # A shorter row repeats a member of its own, so that it is not tied to another row.
            chosen = take(arg, np.where(counts > 0, bounds[:-1] + np.where(present, member, 0), 0))
            result = apply("add", result, apply("switch", const(present), chosen, ZERO))
    return result


def rewrite(root: Node, replace: Callable[[Node], Node | None]) -> Node:
    """Rebuild the latent part of a node, top down: ``replace`` returns a new node, or None."""
    return fold(root, lambda node: replace(node) if node.degree else node, rebuilt)


def with_numbers(root: Node, numbers: Array) -> Node:
    """Return a node in which latent value i is called ``numbers[i]``."""
    return rewrite(root, lambda n: leaf("latent", numbers[n.data]) if n.op == "latent" else None)


def spelt_out(root: Node, above_degree: int, done: dict[Node, Node]) -> Node:
    """Return a node in which each ``sum`` of a higher degree is `unrolled`; see `nodes.fold`."""

    def known(node: Node) -> Node | None:
        if node.degree <= above_degree or not node.sum_depth:
            return node
        return fold(unrolled(node), known, rebuilt, done) if node.op == "sum" else None

    return fold(root, known, rebuilt, done)

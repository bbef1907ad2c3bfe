"""The coordinates in which the latent values are integrated.

A series written as a sum of innovations ties every innovation to every later observation. In terms
of its own values it is sparse, so those replace the innovations. The change is triangular, and its
Jacobian becomes one more term.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, ranges, rebuilt, rewrite, take, total
from pymc_apm.expression.calculus import differentiator
from pymc_apm.expression.limits import WIDE_SUM
from pymc_apm.expression.linear import Linear
from pymc_apm.expression.nodes import (
    Node,
    evaluate,
    fold,
    joined,
    latent_parts,
    latents_in,
    latents_outside_sums,
    leaf,
    nodes_with,
    rows_of,
    walk,
)
from pymc_apm.expression.tensors import Tensor, elementwise, scattered

_LEAST_SCALE = 1e-3
_ARITHMETIC = {"latent", "sum", "add", "sub", "neg", "mul", "div", "sqr"}
_ANALYTIC = _ARITHMETIC | {"exp", "softplus", "sigmoid"}


@dataclass
class Pivot:
    """The elements at ``places`` are ``rest + scale × (latent values ids)``, read nowhere else."""

    places: Array
    ids: Array
    scale: Node
    rest: Node


class Coordinates:
    """Numbers the latent values, and records which have been replaced by what."""

    def __init__(self, trial_inputs: Callable[[Array], list[Array] | None]) -> None:
        self._trial_inputs = trial_inputs
        self.count = 0
        self.is_discrete = np.zeros(0, bool)
        self._sizes = np.zeros(0, int)  # of each latent value's variable
        self._sums: dict[tuple[Node, tuple[int, ...]], Tensor] = {}
        self._substitutions: list[tuple[Array, Node]] = []
        #: The log Jacobians, each with the new coordinates that its rows belong to.
        self.jacobians: list[tuple[Node, Array]] = []
        #: For each new coordinate, the one that it replaced.
        self.origins: dict[int, int] = {}

    def new(self, shape: tuple[int, ...]) -> Tensor:
        """Return a tensor of new latent values."""
        ids = np.arange(self.count, self.count + math.prod(shape))
        self.count += ids.size
        self.is_discrete = np.append(self.is_discrete, np.zeros(ids.size, bool))
        self._sizes = np.append(self._sizes, np.full(ids.size, ids.size))
        return Tensor.of(leaf("latent", ids if ids.size else 0), shape)

    def in_use(self) -> Array:
        """Return the coordinates that have not been replaced."""
        return np.setdiff1d(np.arange(self.count), joined(ids for ids, _ in self._substitutions))

    def current(self, node: Node) -> Node:
        """Return a node in the coordinates that are now in use."""
        for ids, definition in self._substitutions:
            rows = np.full(self.count, -1)
            rows[ids] = np.arange(ids.size)
            node = rewrite(node, functools.partial(_defined, rows, definition))
        return node

    def pivots(self, tensor: Tensor, below: int) -> list[Pivot]:
        """Find, for as many elements as possible, a latent value of their own among the first."""
        parts = [(places, self.current(node)) for places, node in tensor.parts()]
        reads = [latents_in(node, places.size)[1] for places, node in parts]
        counts = np.bincount(joined(reads), minlength=self.count)
        is_free = (counts == 1) & ~self.is_discrete & (np.arange(self.count) < below)
        found = []
        for places, node in parts:
            remaining = np.ones(places.size, bool)
            free = (item for item in latents_outside_sums(node) if is_free[item.data].any())
            leaves = [item for item in free if _is_linear(node, item)]
            # An innovation serves better than a first value, so the larger variable goes first.
            for item in sorted(leaves, key=lambda item: (-self._sizes[item.data[0]], item.data[0])):
                scale, ids = differentiator(item)(node), rows_of(item.data, places.size)
                rows = np.flatnonzero(remaining & is_free[ids] & self._never_zero(scale))
                if rows.size:
                    rest = take(rewrite(node, {item: ZERO}.get), rows)
                    found.append(Pivot(places[rows], ids[rows], take(scale, rows), rest))
                    remaining[rows] = False
        return found

    def _never_zero(self, scale: Node) -> Array | bool:
        trials = self._trial_inputs(joined(node.data for node in nodes_with("input", scale)))
        if trials is None or any(n.degree and n.op not in _ANALYTIC for n in walk([scale])):
            return False
        latents = np.random.default_rng(0).uniform(0.1, 1, self.count)
        # The first point is the model's start, where a scale with a prior around zero is zero.
        sizes = np.abs([evaluate(scale, inputs, latents) for inputs in trials[1:]])
        # Dividing by a scale far below its neighbours' would lose the digits that matter.
        return (sizes > _LEAST_SCALE * sizes.max(axis=1, keepdims=True)).all(axis=0)

    def replace(self, pivots: list[Pivot], values: Tensor, new: Tensor) -> None:
        """Solve each pivot's element = ``values`` for its latent value, which ``new`` replaces."""
        for pivot in pivots:
            given = values.reshape(-1)[pivot.places].flat()
            definition = apply("div", apply("sub", self.current(given), pivot.rest), pivot.scale)
            self._substitutions.append((pivot.ids, definition))
            new_ids = rows_of(new.rows(pivot.places).data, pivot.ids.size)
            self.jacobians.append((apply("neg", apply("log", apply("abs", pivot.scale))), new_ids))
            self.origins.update(zip(new_ids.tolist(), pivot.ids.tolist(), strict=True))

    def cumulated(self, steps: Tensor) -> Tensor:
        """Return the cumulative sum along the last axis, as new coordinates where possible."""
        if not steps.codes.size:
            return steps
        key = steps.flat(), steps.shape  # PyMC gives each Potential its own copy of a graph
        if key not in self._sums:
            self._sums[key] = self._cumulated(steps)
        return self._sums[key]

    def _cumulated(self, steps: Tensor) -> Tensor:
        length, size = steps.shape[-1], steps.codes.size
        pivots = self.pivots(steps, self.count) if length > 4 else []
        everywhere = np.arange(size)
        is_pivot = np.isin(everywhere, joined(pivot.places for pivot in pivots))
        is_first, members = everywhere % length == 0, steps.reshape(-1)
        if pivots:
            at = np.flatnonzero(is_pivot)
            new = self.new(at.shape)[np.maximum(np.cumsum(is_pivot) - 1, 0)]
            others = (places[~is_pivot[places]] for places, _ in members.parts())
            parts = [(places, members.rows(places)) for places in others if places.size]
            members = Tensor.assembled((size,), [*parts, (at, new.rows(at))])
        # Each sum starts from the latest new coordinate, or else from the first step.
        starts = np.maximum.accumulate(np.where(is_pivot | is_first, everywhere, 0))
        counts = everywhere - starts + 1
        sums = members
        if counts.max(initial=1) > 1:
            chosen = members[ranges(starts, counts)]
            sums = scattered(chosen, np.repeat(everywhere, counts), (size,))
        if pivots:
            before = elementwise("switch", Tensor.constant(~is_first), sums[everywhere - 1], 0.0)
            self.replace(pivots, elementwise("sub", new, before), new)
        return sums.reshape(steps.shape)

    def narrowed(self, terms: list[Node]) -> list[Node]:
        """Return nonlinear terms with each wide sum of plain latent values as one coordinate.

        The first that is only the square of such a sum stays, as `laplace.rank_one` does better.
        """
        done: dict[Node, Node] = {}

        def narrow(old: Node, args: list[Node]) -> Node:
            node = rebuilt(old, args)
            is_sum = node.op == "sum" and node.degree == 1
            is_wide = is_sum and sum(rows.size for rows in node.data) >= WIDE_SUM * node.size
            return self._narrowed_sum(node) if is_wide else node

        def is_square(term: Node) -> bool:
            sums = latent_parts(term) if term.size == 1 and term.degree == 2 else ()
            members = latents_in(term, 1)[1] if len(sums) == 1 else np.zeros(0, int)
            return members.size >= WIDE_SUM and not self.is_discrete[members].any()

        def rewritten(term: Node) -> Node:
            return fold(term, lambda n: None if n.sum_depth else n, narrow, done)

        spared = next((k for k, term in enumerate(terms) if is_square(term)), None)
        found = [term if k == spared else rewritten(term) for k, term in enumerate(terms)]
        if spared is not None and self.current(terms[spared]) != terms[spared]:
            found[spared] = rewritten(terms[spared])
        return found

    def _narrowed_sum(self, node: Node) -> Node:
        if (current := self.current(node)) != node:  # a sum of steps is the difference of its ends
            return Linear.of(current, node.size).as_node(node.size)
        if len(node.args) > 1 or node.args[0].op != "latent":
            return node
        ids, length = node.args[0].data, node.data[0].size // node.size
        is_even = np.array_equal(node.data[0], np.repeat(np.arange(node.size), length))
        if not is_even or np.unique(ids).size < node.size * length or self.is_discrete[ids].any():
            return node
        return self.cumulated(Tensor.of(node.args[0], (node.size, length)))[:, -1].flat()


def _defined(rows: Array, definition: Node, node: Node) -> Node | None:
    if node.op != "latent":
        return None
    found = rows[node.data]
    replaced, kept = np.flatnonzero(found >= 0), np.flatnonzero(found < 0)
    parts = [(replaced, definition, found[replaced]), (kept, node, kept)]
    return total(node.size, [(at, take(source, chosen)) for at, source, chosen in parts if at.size])


def _is_linear(root: Node, variable: Node) -> bool:
    """Whether a node is a multiple of ``variable`` plus something that does not read it."""

    def degree(node: Node, args: list[int]) -> int:
        if node.op in ("add", "sub", "neg"):
            return max(args)
        if node.op == "mul" or (node.op == "div" and not args[1]):
            return sum(args)
        return 2 if any(args) else 0

    return fold(root, lambda n: 1 if n == variable else None if n.degree else 0, degree) == 1

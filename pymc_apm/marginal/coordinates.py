"""The coordinates in which the latent values are integrated.

A series written as a sum of innovations ties every innovation to every later observation. In terms
of its own values it is sparse, so those replace the innovations. The change is triangular, and its
Jacobian becomes one more term.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_apm.marginal.symbolic.algebra import ZERO, apply, ranges, rewrite, take, total
from pymc_apm.marginal.symbolic.calculus import differentiator
from pymc_apm.marginal.symbolic.nodes import Node, evaluate, latents_in, leaf, rows_of, walk
from pymc_apm.marginal.symbolic.tensors import Tensor, elementwise, scattered
from pymc_apm.mcmc.estimator import Array

#: A sum of this many latent values inside a term is reached through its partial sums.
_WIDE_SUM = 48
_LEAST_SCALE = 1e-3
_ANALYTIC = {
    "latent",
    "sum",
    "add",
    "sub",
    "neg",
    "mul",
    "div",
    "sqr",
    "sqrt",
    "exp",
    "softplus",
    "sigmoid",
}


@dataclass
class Pivot:
    """The elements at ``places`` are ``rest + scale × (latent values ids)``, read nowhere else."""

    places: Array
    ids: Array
    scale: Node
    rest: Node


class Coordinates:
    """Numbers the latent values, and records which have been replaced by what."""

    def __init__(self, trial_inputs: Callable[[Array], Any]) -> None:
        self._trial_inputs = trial_inputs
        self.count = 0
        self.is_discrete = np.zeros(0, bool)
        self._sizes = np.zeros(0, int)  # of each latent value's variable
        self._definitions: list[tuple[Array, Node]] = []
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
        replaced = [ids for ids, _ in self._definitions]
        return np.setdiff1d(np.arange(self.count), np.concatenate([np.zeros(0, int), *replaced]))

    def current(self, node: Node) -> Node:
        """Return a node in the coordinates that are now in use."""
        for ids, definition in self._definitions:
            rows = np.full(self.count, -1)
            rows[ids] = np.arange(ids.size)
            node = rewrite(node, functools.partial(_defined, rows, definition))
        return node

    def pivots(self, tensor: Tensor, below: int) -> list[Pivot]:
        """Find, for as many elements as possible, a latent value of their own among the first."""
        parts = [(places, self.current(node)) for places, node in tensor.parts()]
        reads = [latents_in(node, places.size)[1] for places, node in parts]
        counts = np.bincount(np.concatenate([np.zeros(0, int), *reads]), minlength=self.count)
        is_free = (counts == 1) & ~self.is_discrete & (np.arange(self.count) < below)
        found = []
        for places, node in parts:
            remaining = np.ones(places.size, bool)
            leaves = [
                item for item in walk([node]) if item.op == "latent" and _is_linear(node, item)
            ]
            # An innovation serves better than a first value, so the larger variable goes first.
            for item in sorted(leaves, key=lambda item: (-self._sizes[item.data[0]], item.data[0])):
                scale, ids = differentiator(item)(node), rows_of(item.data, places.size)
                rows = np.flatnonzero(remaining & is_free[ids] & self._never_zero(scale))
                if rows.size:
                    rest = rewrite(node, {item: ZERO}.get)
                    found.append(
                        Pivot(places[rows], ids[rows], take(scale, rows), take(rest, rows))
                    )
                    remaining[rows] = False
        return found

    def _never_zero(self, scale: Node) -> Any:
        read = [node.data for node in walk([scale]) if node.op == "input"]
        trials = self._trial_inputs(np.concatenate([np.zeros(0, int), *read]))
        if trials is None or any(
            node.degree and node.op not in _ANALYTIC for node in walk([scale])
        ):
            return False
        latents = np.random.default_rng(0).uniform(0.1, 1, self.count)
        # The first point is the model's start, where a scale with a prior around zero is zero.
        sizes = np.abs([evaluate(scale, inputs, latents) for inputs in trials[1:]])
        # Dividing by a scale far below its neighbours' would lose the digits that matter.
        return (sizes > _LEAST_SCALE * sizes.max(axis=1, keepdims=True)).all(axis=0)

    def replace(self, pivots: list[Pivot], values: Tensor, new: Tensor) -> None:
        """Solve each pivot's element = ``values`` for its latent value, which ``new`` replaces."""
        for pivot in pivots:
            given = Tensor(values.pieces, values.codes.flat[pivot.places]).flat()
            definition = apply("div", apply("sub", self.current(given), pivot.rest), pivot.scale)
            self._definitions.append((pivot.ids, definition))
            new_ids = rows_of(new.rows(pivot.places).data, pivot.ids.size)
            self.jacobians.append((apply("neg", apply("log", apply("abs", pivot.scale))), new_ids))
            self.origins.update(zip(new_ids.tolist(), pivot.ids.tolist(), strict=True))

    def cumulated(self, steps: Tensor) -> Tensor:
        """Return the cumulative sum along the last axis, as new coordinates where possible."""
        length, size = steps.shape[-1], steps.codes.size
        pivots = self.pivots(steps, self.count) if length > 4 else []
        everywhere = np.arange(size)
        is_pivot = np.isin(everywhere, [place for pivot in pivots for place in pivot.places])
        members = steps.moved(np.ravel)
        if pivots:
            new = self.new((int(is_pivot.sum()),)).moved(
                lambda _: np.maximum(np.cumsum(is_pivot) - 1, 0)
            )
            parts = [
                (places[keep], members.rows(places[keep]))
                for places, _ in members.parts()
                if (keep := ~is_pivot[places]).any()
            ]
            members = Tensor.assembled(
                (size,), [*parts, (everywhere[is_pivot], new.rows(everywhere[is_pivot]))]
            )
        # Each sum starts from the latest new coordinate, or else from the first step.
        starts = np.maximum.accumulate(
            np.where(is_pivot | (everywhere % length == 0), everywhere, 0)
        )
        counts = everywhere - starts + 1
        sums = members
        if counts.max(initial=1) > 1:
            chosen = members.moved(lambda codes: codes[ranges(starts, counts)])
            sums = scattered(chosen, np.repeat(everywhere, counts), (size,))
        if pivots:
            before = elementwise(
                "switch",
                Tensor.constant(everywhere % length > 0),
                sums.moved(lambda codes: np.roll(codes, 1)),
                0.0,
            )
            self.replace(pivots, elementwise("sub", new, before), new)
        return sums.moved(lambda codes: codes.reshape(steps.shape))

    def narrowed(self, terms: list[Node]) -> list[Node]:
        """Return nonlinear terms with each wide sum of plain latent values as one coordinate."""
        for node in [item for item in walk(terms) if item.op == "sum"]:
            if len(node.args) > 1 or self.current(node) != node or node.args[0].op != "latent":
                continue
            ids, length = node.args[0].data, node.data[0].size // node.size
            is_even = np.array_equal(node.data[0], np.repeat(np.arange(node.size), length))
            if (
                length >= _WIDE_SUM
                and is_even
                and np.unique(ids).size == node.size * length
                and not self.is_discrete[ids].any()
            ):
                sums = self.cumulated(Tensor.of(node.args[0], (node.size, length)))
                last = sums.moved(lambda codes: codes[:, -1]).flat()
                terms = [rewrite(term, {node: last}.get) for term in terms]
        return terms


def _defined(rows: Array, definition: Node, node: Node) -> Node | None:
    if node.op != "latent":
        return None
    found = rows[node.data]
    replaced, kept = np.flatnonzero(found >= 0), np.flatnonzero(found < 0)
    parts = [(replaced, definition, found[replaced]), (kept, node, kept)]
    return total(node.size, [(at, take(source, chosen)) for at, source, chosen in parts if at.size])


def _is_linear(node: Node, variable: Node) -> bool:
    """Whether ``node`` is a multiple of ``variable`` plus something that does not read it."""
    reading = [variable in set(walk([arg])) for arg in node.args]
    allowed = (
        node.op in ("add", "sub", "neg")
        or (node.op == "mul" and not all(reading))
        or (node.op == "div" and not reading[1])
    )
    return node == variable or (
        allowed
        and all(
            _is_linear(arg, variable)
            for arg, reads in zip(node.args, reading, strict=True)
            if reads
        )
    )

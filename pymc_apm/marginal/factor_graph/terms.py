"""The terms of one variable's or Potential's log density."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.expression.algebra import ONE, ZERO, apply, rewrite, take
from pymc_apm.marginal.expression.limits import Unsupported
from pymc_apm.marginal.expression.nodes import Node, leaf, walk
from pymc_apm.marginal.expression.summands import (
    NO_LATENT,
    Summand,
    forbidden,
    is_impossible,
    summands,
)
from pymc_apm.marginal.expression.tensors import Tensor


class Refusal(ValueError):
    """The chosen variables cannot be integrated out of this model."""

    #: The variable or Potential at fault, if one is.
    name: str | None = None

    def of(self, name: str | None) -> "Refusal":
        self.name = name
        return self


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn whatever stops the analysis into a refusal that names the variable or term at fault."""
    start = f"Cannot integrate the latent variables out: {name!r}"
    try:
        yield
    except Unsupported as reason:
        raise Refusal(f"{start} {reason}.").of(name) from None
    except Refusal:
        raise
    except Exception as error:
        problem = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        raise Refusal(
            f"{start} could not be analysed ({problem}). Check that model.point_logps() runs. If "
            "it does, leave the latent variables of that term out of marginalize=, or use NUTS."
        ).of(name) from error


@dataclass
class Term:
    """Rows of the log density that share one expression. Each row is added to the whole."""

    name: str  # of the variable or Potential that it comes from
    is_data: bool
    places: Array  # of each row in that variable
    node: Node
    forbids: bool  # the node is a condition, and the term is -inf wherever it holds
    neighbours: Array | None  # as in a `Summand`

    @property
    def count(self) -> int:
        return self.places.size

    @property
    def value(self) -> Node:
        return apply("switch", self.node, -np.inf, 0) if self.forbids else self.node

    def subset(self, rows: Array) -> "Term":
        """Return the term with these rows alone."""
        beside = None if self.neighbours is None else self.neighbours[rows]
        return replace(
            self, places=self.places[rows], node=take(self.node, rows), neighbours=beside
        )

    def split(self) -> Iterator["Term"]:
        """Yield the smallest terms that add up to this one, after its node has been rewritten."""
        for part in (forbidden if self.forbids else summands)(self.node, self.count):
            own = part.neighbours
            if self.neighbours is not None:
                inherited = self.neighbours[part.rows]
                own = inherited if own is None else np.where(own == NO_LATENT, inherited, own)
            yield Term(
                self.name, self.is_data, self.places[part.rows], part.node, part.forbids, own
            )


def renumbered(terms: list[Term], numbers: Array) -> list[Term]:
    """Return the terms with latent value i called ``numbers[i]``."""
    return [
        replace(
            term,
            node=rewrite(
                term.node, lambda n: leaf("latent", numbers[n.data]) if n.op == "latent" else None
            ),
            neighbours=None if term.neighbours is None else numbers[term.neighbours],
        )
        for term in terms
    ]


def terms_of(translator: Any, name: str, is_data: bool, graph: Any) -> list[Term]:
    """Return the terms that add up to a graph, and those for the assertions inside it."""
    pieces = translator.tensor(graph).parts()
    parts = [(places, summands(node, places.size)) for places, node in pieces]
    for check in _nested(translator.checks, parts):
        # Where the data rule out the component's absence, the check is one more requirement.
        failed = ((rewrite(node, {check: ZERO}.get), places.size) for places, node in pieces)
        if any(is_impossible(*piece).any() for piece in failed):
            pieces = [(places, rewrite(node, {check: ONE}.get)) for places, node in pieces]
            translator.requirements.append(Tensor.of(check, ()))
            parts = [(places, summands(node, places.size)) for places, node in pieces]
    while translator.requirements:
        for places, node in translator.requirements.pop().parts():
            parts.append((places, forbidden(apply("not", node), places.size)))
    return [
        Term(name, is_data, places[part.rows], part.node, part.forbids, part.neighbours)
        for places, own in parts
        for part in own
    ]


def _nested(checks: list[Node], parts: list[tuple[Array, list[Summand]]]) -> list[Node]:
    """Return the checks that stand inside a term, as in a mixture, and so tie all rows together."""
    inside = set(walk(part.node for _, own in parts for part in own)) if checks else set()
    return [check for check in dict.fromkeys(checks) if check in inside]

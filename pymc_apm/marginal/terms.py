"""A model's log density as elementwise terms in its latent values."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.random.type import RandomType

from pymc_apm.marginal.rules import Kind
from pymc_apm.marginal.symbolic.algebra import apply, rewrite, take
from pymc_apm.marginal.symbolic.nodes import Node, Unsupported, leaf
from pymc_apm.marginal.symbolic.summands import NO_LATENT, Summand, forbidden, summands
from pymc_apm.marginal.translate import Translator
from pymc_apm.mcmc.estimator import Array

_TRIAL_POINTS = 3


class Refusal(ValueError):
    """The chosen variables cannot be integrated out of this model."""


@dataclass
class Term:
    """Rows of the log density that share one expression. Each row is added to the whole."""

    name: str  # of the variable or Potential that it comes from
    is_data: bool
    places: Array  # of each row in that variable
    node: Node
    forbids: bool  # the node is a condition, and the term is -inf wherever it holds
    neighbours: Array | None

    @property
    def count(self) -> int:
        return self.places.size

    @property
    def value(self) -> Node:
        return apply("switch", self.node, -np.inf, 0) if self.forbids else self.node

    def subset(self, rows: Array) -> "Term":
        beside = None if self.neighbours is None else self.neighbours[rows]
        return replace(
            self, places=self.places[rows], node=take(self.node, rows), neighbours=beside
        )


def sources_of(model: Any) -> list[Any]:
    """Return the variables and potentials that have a log density."""
    # PyMC 5's predictive sampling lists each observed variable again, which breaks model.logp.
    listed = model.observed_RVs
    while len(set(listed)) < len(listed) and listed[-1] in listed[:-1]:
        listed.pop()
    return [*model.basic_RVs, *model.potentials]


def plain_graphs(model: Any, graphs: list[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """Return graphs without ``pymc.dims``, and the plain variable for each value variable."""
    stand_ins = {value: value for value in model.value_vars}
    named = [value for value in model.value_vars if hasattr(value.type, "dims")]
    if not named and not any(hasattr(rv.type, "dims") for rv in model.basic_RVs):
        return graphs, stand_ins
    from pytensor.xtensor.basic import xtensor_from_tensor

    stand_ins |= {v: pt.tensor(v.name, dtype=v.dtype, shape=v.type.shape) for v in named}
    graphs = clone_replace(
        graphs, {v: xtensor_from_tensor(stand_ins[v], v.type.dims) for v in named}
    )
    graphs = [pt.as_tensor(graph, allow_xtensor_conversion=True) for graph in graphs]
    # Left to clone, PyTensor 2 would copy the inputs too.
    copies = clone_get_equiv(
        list(graph_inputs(graphs)), graphs, copy_inputs=False, copy_orphans=False
    )
    graphs = [copies[graph] for graph in graphs]
    return rewrite_graph(graphs, include=("lower_xtensor",), clone=False), stand_ins


class Density:
    """The terms that read latent values, and graphs for all that PyTensor still computes.

    The latent values are numbered from 0. ``originals`` gives the model's own, flattened in the
    order of ``latent``, in terms of those numbers.
    """

    def __init__(self, model: Any, latent: list[Any], left_out: list[Any]) -> None:
        sources = [rv for rv in sources_of(model) if rv not in left_out]
        graphs = model.logp(vars=sources, sum=False)
        for rv, graph in zip(sources, graphs, strict=True):
            if any(isinstance(item.type, RandomType) for item in ancestors([graph])):
                raise Refusal(
                    f"Cannot integrate the latent variables out: the log density of {rv.name!r} is "
                    "itself random (pm.Minibatch or pm.Simulator). Use all of the data, or write "
                    "an estimator."
                )
        graphs, stand_ins = plain_graphs(
            model, [*graphs, *(_validity(model, rv, left_out) for rv in left_out)]
        )
        sources += left_out
        self.graphs, self.stand_ins = graphs, stand_ins
        self.start = start = model.initial_point(random_seed=0)
        values = [model.rvs_to_values[rv] for rv in latent]
        self.points = _trial_points(model, start)
        translator = Translator(
            [stand_ins[value] for value in values],
            [{stand_ins[v]: point[v.name] for v in model.value_vars} for point in self.points],
        )
        sizes = [start[value.name].size for value in values]
        coordinates = translator.coordinates
        coordinates.is_discrete[:] = np.repeat(["int" in value.dtype for value in values], sizes)

        self.terms: list[Term] = []
        self.involved = [translator.kind(graph) == Kind.LATENT for graph in graphs]
        for rv, graph, is_involved in zip(sources, graphs, self.involved, strict=True):
            if is_involved:
                with naming(rv.name):
                    self.terms += _terms(translator, rv.name, rv not in model.free_RVs, graph)
        self._finish(translator, sum(sizes), latent[0].name)

        rest = [g.sum() for g, is_in in zip(graphs, self.involved, strict=True) if not is_in]
        outputs = [translator.coefficients(), *translator.closed(rest)]
        back = {
            plain: pt.as_tensor(v, allow_xtensor_conversion=True)
            for v, plain in stand_ins.items()
            if plain is not v
        }
        self.prior_terms: list[Any]
        self.coefficients, *self.prior_terms = (
            clone_replace(outputs, back, rebuild_strict=False) if back else outputs
        )
        self.input_count = translator.input_count
        self.trial_inputs = [translator.coefficients_at(point) for point in translator.points]

    def _finish(self, translator: Translator, count: int, name: str) -> None:
        """Move to the final coordinates, and number them without gaps."""
        coordinates = translator.coordinates
        curved = [term for term in self.terms if term.node.degree > 1]
        for term, node in zip(curved, coordinates.narrowed([t.node for t in curved]), strict=True):
            term.node = node
        jacobians = [
            Term(name, False, ids, node, False, ids) for node, ids in coordinates.jacobians
        ]
        in_use = coordinates.in_use()
        numbers = np.full(coordinates.count + 1, NO_LATENT)  # whose own place is the last
        numbers[in_use] = np.arange(in_use.size)
        for new, old in sorted(coordinates.origins.items(), reverse=True):
            numbers[old] = numbers[new]
        self.origins = in_use
        for _ in range(len(coordinates.jacobians)):
            self.origins = np.array([coordinates.origins.get(i, i) for i in self.origins.tolist()])
        self.is_original, self.is_discrete = in_use < count, coordinates.is_discrete[in_use]

        def final(node: Node) -> Node:
            if not coordinates.origins:
                return node
            return rewrite(
                coordinates.current(node),
                lambda n: leaf("latent", numbers[n.data]) if n.op == "latent" else None,
            )

        def moved(term: Term) -> Iterator[Term]:
            beside = None if term.neighbours is None else numbers[term.neighbours]
            term = replace(term, node=final(term.node), neighbours=beside)
            split = forbidden if term.forbids else summands
            for part in split(term.node, term.count):
                inherited = None if beside is None else beside[part.rows]
                own = inherited if part.neighbours is None else part.neighbours
                yield Term(
                    term.name, term.is_data, term.places[part.rows], part.node, part.forbids, own
                )

        if coordinates.origins:
            self.jacobians = [part for term in jacobians for part in moved(term)]
            self.terms = [part for term in self.terms for part in moved(term)]
        else:
            self.jacobians = []
        self.originals = final(leaf("latent", np.arange(count)))


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn a refusal into an error that names the variable or term at fault."""
    try:
        yield
    except Unsupported as reason:
        raise Refusal(f"Cannot integrate the latent variables out: {name!r} {reason}.") from None


def _terms(translator: Translator, name: str, is_data: bool, graph: Any) -> Iterator[Term]:
    def of(places: Array, parts: list[Summand]) -> Iterator[Term]:
        for part in parts:
            if part.forbids and not part.node.degree and part.node.size == 1:  # once is enough
                part = Summand(part.rows[:1], part.node, forbids=True)
            yield Term(name, is_data, places[part.rows], part.node, part.forbids, part.neighbours)

    for places, node in translator.tensor(graph).parts():
        yield from of(places, summands(node, places.size))
    while translator.requirements:
        for places, node in translator.requirements.pop().parts():
            yield from of(places, forbidden(apply("not", node), places.size))


def _validity(model: Any, rv: Any, left_out: list[Any]) -> Any:
    """Return what remains of a variable that is summed out: the checks of its parameters."""
    nodes = toposort(model.logp(vars=[rv], sum=False))
    values = {model.rvs_to_values[other] for other in left_out}
    checks = [node for node in nodes if isinstance(node.op, CheckParameterValue)]
    kept = [c for node in checks for c in node.inputs[1:] if values.isdisjoint(ancestors([c]))]
    return CheckParameterValue()(pt.zeros(()), *kept) if kept else pt.zeros(())


def _trial_points(model: Any, start: dict[str, Array]) -> list[dict[str, Array]]:
    """Return the model's start, and points around it at which no parameter is special."""
    rng, points = np.random.default_rng(0), [start]
    for _ in range(_TRIAL_POINTS - 1):
        point = dict(start)
        for value in model.value_vars:
            if "float" in value.dtype:
                shift = rng.uniform(-0.3, 0.3, start[value.name].shape)
                point[value.name] = np.asarray(start[value.name] + shift, value.dtype)
        points.append(point)
    return points

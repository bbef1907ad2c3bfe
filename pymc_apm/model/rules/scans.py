"""Scans, translated for all steps at once.

Each state becomes a whole series, and the step reads shifted copies of it. Where a state feeds on
its own past, its values become coordinates in place of the innovations that drive it.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.tensors import Tensor, combined
from pymc_apm.model.graphs import inner_graph
from pymc_apm.model.rules.registry import Translator, rule

_NO_INNOVATION = (
    "runs a scan in which a state that depends on latent values has no innovation of its own "
    "added at each step. Make the states themselves the latent variable (a scan in a "
    "pm.CustomDist), or use ParticleFilter"
)


@dataclass(eq=False)
class _State:
    """A recurrent output: its inner copies by lag, the graph of its next value, its buffer."""

    lags: dict[Variable, int]
    update: Variable
    buffer: Variable
    output: Variable

    @property
    def depth(self) -> int:
        return max(self.lags.values())


def _states(node: Apply, inputs: list[Variable], outputs: list[Variable]) -> list[_State]:
    info = node.op.info
    if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot:
        raise Unsupported(
            "runs a scan with a stopping rule or with updates, which cannot be analysed"
        )
    inner = iter(inputs[info.n_seqs :])
    taps = (*info.mit_sot_in_slices, *info.sit_sot_in_slices)
    buffers = node.inputs[1 + info.n_seqs :]
    return [
        _State({next(inner): -tap for tap in past}, update, buffer, output)
        for past, update, buffer, output in zip(taps, outputs, buffers, node.outputs, strict=False)
    ]


class _Unroller:
    def __init__(self, translator: Translator, node: Apply, inputs: list[Variable]) -> None:
        self.translator, op = translator, node.op
        self.steps = int(translator.value(node.inputs[0]))
        sequences = zip(op.inner_seqs(inputs), op.outer_seqs(node.inputs), strict=True)
        others = zip(op.inner_non_seqs(inputs), op.outer_non_seqs(node.inputs), strict=True)
        self.outer = {inner: outer[: self.steps] for inner, outer in sequences} | dict(others)
        self.series: dict[_State, Variable] = {}

    def for_all_steps(self, inner: Variable) -> Variable:
        """Return an inner variable at every step, as a variable of the outer graph."""
        graph = vectorize_graph(inner, self.outer)
        if graph.ndim == inner.ndim:
            graph = graph[None]
        return pt.broadcast_to(graph, (self.steps, *graph.shape[1:]))

    def set(self, state: _State, values: Variable) -> None:
        whole = self.series[state] = pt.concatenate([state.buffer[: state.depth], values])
        for inner, lag in state.lags.items():
            self.outer[inner] = whole[state.depth - lag :][: self.steps]

    def reads(self, state: _State, among: list[_State]) -> list[_State]:
        read = set(ancestors([state.update]))
        return [other for other in among if read & other.lags.keys()]

    def is_latent(self, state: _State, among: list[_State]) -> bool:
        """Whether latent values reach a state, through any of the states still unknown."""
        group = [state]
        for member in group:
            group += [other for other in self.reads(member, among) if other not in group]
        read = set(ancestors([member.update for member in group]))
        sources = [outer for inner, outer in self.outer.items() if inner in read]
        sources += [member.buffer for member in group]
        return any(map(self.translator.is_latent, sources))

    def detach(self, state: _State) -> None:
        """Leave to PyTensor a state that no latent value reaches, such as a count of the steps."""
        translator = self.translator
        latent = [v for v in state.output.owner.inputs if translator.is_latent(v)]
        zeros = {v: pt.zeros(np.shape(translator.start[v]), v.dtype) for v in latent}
        output = clone_replace(state.output, zeros, rebuild_strict=False)
        self.set(state, output[state.depth :][: self.steps])

    def recentre(self, states: list[_State], copies: list[_State]) -> None:
        translator, coordinates = self.translator, self.translator.coordinates
        known, new = coordinates.count, []
        for state in states:
            example = translator.start[state.output][state.depth :][: self.steps]
            values = pt.tensor(dtype=state.output.dtype, shape=example.shape)
            new.append(coordinates.new(example.shape))
            translator.bind(values, new[-1])
            for point in translator.points:
                point[values] = example
            self.set(state, values)
        self.resolve(copies)
        updates = [translator.tensor(self.for_all_steps(state.update)) for state in states]
        joined, values = (_end_to_end(tensors) for tensors in (updates, new))
        pivots = coordinates.pivots(joined, known)
        if sum(pivot.ids.size for pivot in pivots) < joined.codes.size:
            raise Unsupported(_NO_INNOVATION)
        coordinates.replace(pivots, values, values)

    def resolve(self, states: list[_State]) -> None:
        while states:
            plain = [s for s in states if not self.reads(s, states)]
            free = [s for s in states if not self.is_latent(s, states)]
            if plain:
                self.set(plain[0], self.for_all_steps(plain[0].update))
            elif free:
                self.detach(free[0])
            else:
                copies = [
                    s for s in states if s.update.owner is None and s not in self.reads(s, states)
                ]
                if len(copies) == len(states):
                    raise Unsupported(_NO_INNOVATION)
                self.recentre([s for s in states if s not in copies], copies)
            states = [state for state in states if state not in self.series]


def _end_to_end(tensors: list[Tensor]) -> Tensor:
    return combined(tensors, lambda *codes: [np.concatenate([np.ravel(c) for c in codes])])[0]


@rule("Scan")
def _scan(translator: Translator, node: Apply) -> list[Tensor]:
    inputs = [item.type() for item in node.op.inner_inputs]
    updates = inner_graph(node.op, inputs)
    states, unroller = _states(node, inputs, updates), _Unroller(translator, node, inputs)
    unroller.resolve(states)
    outputs = [unroller.series[state] for state in states]
    outputs += map(unroller.for_all_steps, node.op.inner_nitsot_outs(updates))
    return list(map(translator.tensor, outputs))

"""Terms as functions of a few linear predictors."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ZERO, apply, rewrite, spelt_out
from pymc_apm.expression.assembler import slot
from pymc_apm.expression.calculus import differentiator
from pymc_apm.expression.limits import WIDE_SUM, WIDEST_TERM, Unsupported
from pymc_apm.expression.linear import Linear
from pymc_apm.expression.nodes import CURVED, Node, leaf, nodes_with, walk
from pymc_apm.expression.summands import any_latent
from pymc_apm.model.ordering import incidence
from pymc_apm.model.terms import Term, naming

_RESPONSES = {"sqr", "abs", "exp", "softplus", "sigmoid"}  # what a linear predictor goes into
_CONVEX_OR_CONCAVE = {"sqr", "abs", "exp", "softplus", "logaddexp", "log", "log1p"}
_POLYNOMIAL = {"latent", "add", "sub", "neg", "mul", "div", "sqr", "pow", "sum"}


@dataclass
class Family:
    """``count`` terms of one shape, in which `placeholder` p stands for predictor p."""

    name: str
    count: int
    node: Node
    predictors: list[Linear]
    is_dense: bool = False  # whether it is the term of `rank_one`

    @property
    def is_quadratic(self) -> bool:
        """Whether the fitted Gaussian reproduces the terms exactly."""
        return self.node.degree < CURVED

    @functools.cached_property
    def has_one_peak(self) -> bool:
        """Whether the terms have the form of a log-concave density, such as a GLM's.

        This decides only how widely the modes are searched.
        """
        curved = list(walk([self.node], _curved_arguments))
        if self.is_quadratic or not all(map(_keeps_one_peak, curved)):
            return self.is_quadratic
        # A convex part that is added, as in a signal over a background, can make a second mode.
        bends = (node for node in curved if node.op in ("softplus", "logaddexp", "abs"))
        weights = (differentiator(node)(self.node) for node in bends)
        return not any(w.high > 0 and (w.low >= 0 or w.op == "const") for w in weights)

    @functools.cached_property
    def fitted(self) -> Node:
        """What the Gaussian is fitted to: the terms less any hidden part, with corners rounded.

        Newton's method would cycle at the corner of a Laplace density, -k |x|. So that becomes
        -k √(x² + 4/k²), whose curvature at zero gives the same variance.
        """
        node = rewrite(self.node, lambda node: ZERO if node.op == "opaque" else None)
        rounded = {}
        for corner in (part for part in nodes_with("abs", node) if part.degree):
            k = differentiator(corner)(node)
            if not k.degree and corner.args[0].degree == 1:
                width = apply("finite", apply("div", 4, apply("sqr", k)))
                rounded[corner] = apply("sqrt", apply("add", apply("sqr", *corner.args), width))
        return rewrite(node, rounded.get) if rounded else node

    @functools.cached_property
    def slopes(self) -> list[Node]:
        return [differentiator(placeholder(p))(self.fitted) for p in range(len(self.predictors))]

    @functools.cached_property
    def curvatures(self) -> dict[tuple[int, int], Node]:
        """The second derivatives that are not zero, for p ≤ q."""
        found: dict[tuple[int, int], Node] = {}
        for q in range(len(self.predictors)):
            derivative = differentiator(placeholder(q))
            found |= {(p, q): derivative(self.slopes[p]) for p in range(q + 1)}
        return {pair: node for pair, node in found.items() if node != ZERO}

    def reads(self, size: int) -> list[sparse.csr_array]:
        """Return, for each predictor, which latent values each row reads."""
        return [incidence(p.rows, p.ids, (self.count, size)) for p in self.predictors]


def _curved_arguments(node: Node) -> list[Node]:
    """Return a node's arguments that are not linear, less a condition that guards an edge case."""
    arguments = node.args[2:] if _is_edge_case(node) else node.args
    return [argument for argument in arguments if argument.degree > 1]


def _is_edge_case(node: Node) -> bool:
    """Whether a node sets a limit, or says what 0 × log(0) is, as PyMC's densities do."""
    tests = nodes_with("eq", node.args[0]) if node.op == "switch" else []
    return is_limit(node) or any(test.args[1].equals(-np.inf) for test in tests)


def _is_exponential(node: Node) -> bool:
    """Whether a node is a multiple of the exponential of a linear one."""
    latent = node.latent_args
    if node.op == "exp" or len(latent) != 1:
        return node.op == "exp" and latent[0].degree == 1
    is_base = node.op == "pow" and latent[0] is node.args[0]
    return (is_base or node.op in ("mul", "div", "sqr", "sqrt")) and _is_exponential(latent[0])


def is_limit(node: Node) -> bool:
    """Whether a node is -inf under some condition."""
    return node.op == "switch" and node.args[1].equals(-np.inf)


def _keeps_one_peak(node: Node) -> bool:
    """Whether a node weighs and adds its arguments, or bends linear ones in one direction."""
    if node.op in ("add", "sub", "neg") or _is_edge_case(node) or _is_exponential(node):
        return True
    if node.op == "mul":
        return not (node.args[0].degree and node.args[1].degree)
    if node.op in ("div", "switch"):
        return not node.args[1 if node.op == "div" else 0].degree
    return node.op in _CONVEX_OR_CONCAVE and all(argument.degree < 2 for argument in node.args)


def placeholder(predictor: int) -> Node:
    """Return the node that stands for a predictor."""
    return slot(-1 - predictor, 1)


def predictors_of(root: Node) -> tuple[Node, ...]:
    """Return the largest linear parts; if several, what they share up to a shift and scale."""
    curved = (node for node in walk([root]) if node.degree > 1)
    found = {arg for node in curved for arg in node.args if arg.degree == 1}
    if len(found) > 1:
        found = set(map(_core, found))
    return tuple(sorted(found, key=lambda node: node.key))


def _core(node: Node) -> Node:
    while node.op != "sum" and len(latent := node.latent_args) == 1:
        node = latent[0]
    return node


def _is_folded(predictor: Node) -> bool:
    if predictor.degree < 2 or not predictor.low < 0 < predictor.high:
        return False
    return all(node.op in _POLYNOMIAL for node in walk([predictor]) if node.degree)


def without_folds(terms: list[Term], blocks: Array) -> list[Term] | None:
    """Hide from the fit each response that is a polynomial in lone latent values; None if none is.

    A covariate with measurement error that enters as x + x² fits its response at two places, and a
    Gaussian at one of them would miss the other. The one fitted to the remaining terms covers both.
    """
    is_lone, names = (np.bincount(blocks) == 1)[blocks], set()
    for term in (term for term in terms if term.is_data and term.node.degree == CURVED):
        if any(node.op in _RESPONSES and _is_folded(node.args[0]) for node in walk([term.node])):
            names.add(term.name)
    for term in (term for term in terms if term.name in names):
        if not all(is_lone[n.data].all() for n in nodes_with("latent", term.node)):
            names.discard(term.name)
    hidden = [
        replace(term, node=apply("opaque", term.value), forbids=False)
        if term.name in names and term.node.degree
        else term
        for term in terms
    ]
    return hidden if names else None


def families(terms: list[Term]) -> list[Family]:
    """Group nonlinear terms by their predictors."""
    groups: dict[tuple[int, bool, tuple[Node, ...]], tuple[str, Node]] = {}
    done: dict[Node, Node] = {}
    for term in terms:
        with naming(term.name):
            node = spelt_out(term.value, 1, done)
            if node.equals(0):  # a check that is now seen to hold
                continue
            predictors = predictors_of(node) or (leaf("latent", any_latent(term.node, term.count)),)
            if len(predictors) > WIDEST_TERM:
                raise Unsupported(
                    f"has a nonlinear term in more than {WIDEST_TERM} separate latent values. Use "
                    "NUTS"
                )
        key = (term.count, node.degree < CURVED, predictors)
        name, earlier = groups.get(key, (term.name, ZERO))
        groups[key] = name, apply("add", earlier, node)
    found = []
    for (count, _, predictors), (name, node) in groups.items():
        with naming(name):
            stand_ins = {predictor: placeholder(p) for p, predictor in enumerate(predictors)}
            linears = [Linear.of(predictor, count) for predictor in predictors]
            found.append(Family(name, count, rewrite(node, stand_ins.get), linears))
    for family in found:
        is_single = family.count == len(family.predictors) == 1 and family.is_quadratic
        if is_single and family.curvatures and family.predictors[0].ids.size >= WIDE_SUM:
            family.is_dense = True
            break
    return found

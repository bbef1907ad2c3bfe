"""Elementwise Ops, reductions and parameter checks."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.operations import NUMPY
from pymc_apm.expression.tensors import Tensor, elementwise, reduced, summed
from pymc_apm.model.graphs import op_names
from pymc_apm.model.rules.registry import Translator, rule

_e = elementwise
_BITWISE = ("invert", "and", "or", "xor")


def _chain(op: str) -> Callable[..., Tensor]:
    return lambda *args: functools.reduce(functools.partial(_e, op), args)


def _minimum(a: Tensor, b: Tensor | float) -> Tensor:
    return _e("neg", _e("max", _e("neg", a), _e("neg", b)))


def _sign(a: Tensor) -> Tensor:
    return _e("switch", _e("eq", a, a), _e("sub", _e("lt", 0, a), _e("lt", a, 0)), np.nan)


def _clipped(a: Tensor, low: Tensor, high: Tensor) -> Tensor:
    if all(node.equals(1) for _, node in _e("le", low, high).parts()):
        return _minimum(_e("max", a, low), high)
    return _e("switch", _e("lt", a, low), low, _e("switch", _e("lt", high, a), high, a))


def _rounded_away(a: Tensor) -> Tensor:
    return _e("mul", _sign(a), _e("floor", _e("add", _e("abs", a), 0.5)))


def _sinh(a: Tensor) -> Tensor:
    return _e("mul", 0.5, _e("sub", _e("expm1", a), _e("expm1", _e("neg", a))))


def _log1mexp(a: Tensor) -> Tensor:
    near, far = _e("log", _e("neg", _e("expm1", a))), _e("log1p", _e("neg", _e("exp", a)))
    return _e("switch", _e("lt", a, -math.log(2)), far, near)


def _truncated(a: Tensor) -> Tensor:
    return _e("mul", _sign(a), _e("floor", _e("abs", a)))


#: By the lower-case name of PyTensor's scalar Op, where that is not the name of an operation.
_SCALAR_OPS: dict[str, Callable[..., Tensor]] = {
    "add": _chain("add"),
    "mul": _chain("mul"),
    "maximum": _chain("max"),
    "minimum": lambda *args: functools.reduce(_minimum, args),
    "truediv": functools.partial(_e, "div"),
    "intdiv": functools.partial(_e, "floordiv"),
    "reciprocal": lambda a: _e("div", 1, a),
    "gt": lambda a, b: _e("lt", b, a),
    "ge": lambda a, b: _e("le", b, a),
    "neq": lambda a, b: _e("not", _e("eq", a, b)),
    "xor": lambda a, b: _e("not", _e("eq", a, b)),
    "invert": functools.partial(_e, "not"),
    "isnan": lambda a: _e("not", _e("eq", a, a)),
    "isinf": lambda a: _e("eq", _e("abs", a), np.inf),
    "identity": lambda a: a,
    "second": lambda a, b: b.broadcast_to(np.broadcast_shapes(a.shape, b.shape)),
    "clip": _clipped,
    "sign": _sign,
    "ceil": lambda a: _e("neg", _e("floor", _e("neg", a))),
    "trunc": _truncated,
    "roundhalftoeven": functools.partial(_e, "rint"),
    "roundhalfawayfromzero": _rounded_away,
    "deg2rad": lambda a: _e("mul", a, math.pi / 180),
    "rad2deg": lambda a: _e("mul", a, 180 / math.pi),
    "exp2": functools.partial(_e, "pow", 2),
    "log1mexp": _log1mexp,
    "cosh": lambda a: _e("mul", 0.5, _e("add", _e("exp", a), _e("exp", _e("neg", a)))),
    "sinh": _sinh,
    "arctanh": lambda a: _e("mul", 0.5, _e("sub", _e("log1p", a), _e("log1p", _e("neg", a)))),
    "ndtriexp": functools.partial(_e, "ndtri_exp"),
}


def _is_truth(tensor: Tensor, binary: ArrayLike = ()) -> bool:
    return all(
        np.isin(node.data, binary).all() if node.op == "latent" else 0 <= node.low <= node.high <= 1
        for node, _ in tensor.pieces
    )


def as_dtype(tensor: Tensor, dtype: str) -> Tensor:
    """Return what remains of exact results in a type: True + True is True, and int8 wraps."""
    if dtype == "bool":
        return tensor if _is_truth(tensor) else _e("not", _e("eq", tensor, 0))
    if "int" not in dtype or dtype in ("int32", "int64"):
        return tensor
    least, most = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    if all(node.low >= least and node.high <= most for node, _ in tensor.pieces):
        return tensor
    return _e("add", _e("mod", _e("sub", tensor, least), most - least + 1), least)


def _is_zero(variable: Variable) -> bool:
    """Whether PyTensor takes a product with this for zero, even if the other factor is NaN."""
    value = pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return not hasattr(value, "owner") and value == 0


@rule("Elemwise")
def _elementwise(translator: Translator, node: Apply) -> Tensor:
    scalar_op, inputs = node.op.scalar_op, node.inputs
    name = type(scalar_op).__name__.lower()
    given = [item for item in inputs if not translator.is_latent(item)]
    if name == "add" and len(given) > 1:  # one coefficient for all the covariates of a regression
        inputs = [item for item in inputs if item not in given]
        inputs.append(pt.add(*(item.astype(node.outputs[0].dtype) for item in given)))
    args = [translator.tensor(item) for item in inputs]
    is_known = type(scalar_op).__module__.startswith("pytensor")
    source, target = node.inputs[0].dtype, node.outputs[0].dtype
    factors = {"mul": node.inputs, "truediv": node.inputs[:1]}.get(name, [])
    if any(map(_is_zero, factors)):
        return Tensor.constant(np.zeros(np.broadcast_shapes(*(arg.shape for arg in args))))
    if name == "cast":
        if target == "bool" != source:
            return _e("not", _e("eq", args[0], 0))
        return _truncated(args[0]) if "float" in source and "int" in target else args[0]
    if name == "pow" and "int" in target and any(node.low < 0 for node, _ in args[1].pieces):
        power = _e("pow", *args)  # compiled, 2 ** -1 is 0
        return _e("switch", _e("lt", args[1], 0), _truncated(power), power)
    is_logical = name in _BITWISE and all(_is_truth(arg, translator.binary) for arg in args)
    is_bitwise = target != "bool" and name in (("invert",) if is_logical else _BITWISE)
    if not is_known or is_bitwise or "complex" in target or name not in _SCALAR_OPS | NUMPY:
        raise Unsupported(
            f"applies {scalar_op} to latent values, which cannot be analysed. Write it with other "
            "functions, or write an estimator"
        )
    return _SCALAR_OPS[name](*args) if name in _SCALAR_OPS else _e(name, *args)


@rule("CAReduce")
def _reduction(translator: Translator, node: Apply) -> Tensor:
    tensor, axes = translator.tensor(node.inputs[0]), node.op.axis if node.inputs[0].ndim else ()
    name = type(node.op.scalar_op).__name__.lower().removeprefix("scalar")
    if name in ("and", "or") and node.outputs[0].dtype != "bool":
        name = "bitwise"
    if name == "add":
        return summed(tensor, axes)
    if name == "and":
        return _e("not", summed(_e("not", tensor), axes))
    if name == "or":
        return _e("not", _e("not", summed(_e("not", _e("not", tensor)), axes)))
    if name == "minimum":
        return _e("neg", reduced("max", _e("neg", tensor), axes))
    if name not in ("maximum", "mul"):
        raise Unsupported(f"reduces latent values by {node.op}, which cannot be analysed")
    return reduced(name[:3], tensor, axes)


def axes_of(node: Apply) -> tuple[int, ...]:
    """Return the axes that a node reduces, counted from the front."""
    axis, ndim = node.op.axis, node.inputs[0].ndim
    return tuple(range(ndim)) if axis is None else tuple(np.atleast_1d(axis) % ndim)


@rule("LogSumExp")
def _log_sum_exp(translator: Translator, node: Apply) -> Tensor:
    return reduced("logaddexp", translator.tensor(node.inputs[0]), axes_of(node))


@rule("LogSoftmax")
def _log_softmax(translator: Translator, node: Apply) -> Tensor:
    norm = _log_sum_exp(translator, node).moved(lambda codes: np.expand_dims(codes, axes_of(node)))
    return _e("sub", translator.tensor(node.inputs[0]), norm)


@rule("Softmax")
def _softmax(translator: Translator, node: Apply) -> Tensor:
    return _e("exp", _log_softmax(translator, node))


@rule("CheckAndRaise", "Blockwise CheckAndRaise")
def _assertion(translator: Translator, node: Apply) -> Tensor:
    translator.requirements += [translator.tensor(item) for item in node.inputs[1:]]
    shape = np.shape(translator.start[node.outputs[0]]) if hasattr(node.op, "core_op") else None
    tensor = translator.tensor(node.inputs[0])
    return tensor if shape is None else tensor.broadcast_to(shape)


@rule("CheckParameterValue", "Blockwise CheckParameterValue")
def _parameter_check(translator: Translator, node: Apply) -> Tensor:
    """If a check fails for one element, PyMC makes them all -inf."""
    result, batch = translator.tensor(node.inputs[0]), 0
    if hasattr(node.op, "core_op"):
        batch = node.op.batch_ndim(node)
    elif not node.op.can_be_replaced_by_ninf:
        return _assertion(translator, node)
    conditions = list(_conditions(translator, node.inputs[1:]))
    for condition in _beyond_softmax(translator, conditions, getattr(node.op, "msg", "")):
        holds = translator.tensor(condition)
        holds = _e("not", summed(_e("not", holds), range(batch, len(holds.shape))))
        translator.checks += [n for _, n in holds.parts() if n.degree and n.size == 1]
        spare = (..., *[None] * (len(result.shape) - batch))
        result = _e("switch", holds[spare], result, -np.inf)
    return result


def _beyond_softmax(
    translator: Translator, conditions: list[Variable], message: str
) -> list[Variable]:
    """Leave out PyMC's checks that a softmax is a probability vector, which cost more than it does.

    They fail only where it is NaN, and then so is the density.
    """
    tests = [c.owner for c in conditions if c.owner] if "sum(p)" in message else []
    bounds = [test for test in tests if op_names(test.op)[:1] in (["LE"], ["GE"])]
    softmaxes = [item for bound in bounds for item in bound.inputs if _is_softmax(item)]

    def is_about_one(condition: Variable) -> bool:
        read = set(ancestors([condition], blockers=softmaxes))
        leaves = (item for item in read.difference(softmaxes) if item.owner is None)
        return not read.isdisjoint(softmaxes) and not any(map(translator.kind, leaves))

    return [check for check in conditions if not (softmaxes and is_about_one(check))]


def _is_softmax(variable: Variable) -> bool:
    """Whether a variable is a softmax along its last axis."""
    node = variable.owner
    return bool(node) and "Softmax" in op_names(node.op) and axes_of(node) == (variable.ndim - 1,)


def _conditions(translator: Translator, variables: list[Variable]) -> Iterator[Variable]:
    """Yield the elementwise conditions that PyMC has joined into one."""
    for variable in variables:
        op = variable.owner and variable.owner.op
        names = op_names(op) if op and translator.is_latent(variable) else [""]
        is_scalar = not getattr(variable.type, "ndim", 0)
        is_joined = is_scalar and names[0] in ("All", "ScalarFromTensor", "DimShuffle")
        if is_joined or names[0] == "MakeVector":
            yield from _conditions(translator, variable.owner.inputs)
        else:
            yield variable

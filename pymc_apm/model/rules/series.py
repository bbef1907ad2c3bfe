"""Cumulative sums and products."""

import functools

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable

from pymc_apm.expression.limits import Unsupported
from pymc_apm.expression.nodes import Node, latents_in
from pymc_apm.expression.tensors import Tensor, combined, elementwise, reduced
from pymc_apm.model.graphs import core_names
from pymc_apm.model.rules.arithmetic import as_dtype
from pymc_apm.model.rules.numbers import joined_parts
from pymc_apm.model.rules.registry import Translator, rule

_MOST_JOINED = 3


@rule("CumOp")
def _cumulative(translator: Translator, node: Apply) -> Tensor:
    steps, axis = node.inputs[0], node.op.axis
    steps, axis = (steps.ravel(), 0) if axis is None else (steps, axis % steps.ndim)
    if (simpler := _simplified(translator, node.outputs[0])) is not node.outputs[0]:
        return translator.tensor(simpler)
    tensor = translator.tensor(steps).moved(lambda codes: np.moveaxis(codes, axis, -1))
    if node.op.mode == "add":
        result = translator.coordinates.cumulated(tensor)
    elif "float" in steps.dtype and all(_has_safe_log(translator, n) for _, n in tensor.parts()):
        result = elementwise("exp", translator.coordinates.cumulated(elementwise("log", tensor)))
    else:
        products = [reduced("mul", tensor[..., : k + 1], [-1]) for k in range(tensor.shape[-1])]
        (result,) = combined(products, lambda *codes: [np.stack(codes, axis=-1)])
    # PyTensor 2 compiles to C, where these results keep their type. Elsewhere they outgrow it.
    if pytensor.__version__.startswith("2.") and as_dtype(result, steps.dtype) is not result:
        raise Unsupported(
            f"accumulates values of type {steps.dtype}, on which PyTensor's backends disagree. "
            'Convert them with .astype("int64") first'
        )
    return result.moved(lambda codes: np.moveaxis(codes, -1, axis))


def _has_safe_log(translator: Translator, node: Node) -> bool:
    """Products of discrete values may be counts, which exp(Σ log) would not give exactly."""
    is_discrete = translator.coordinates.is_discrete[latents_in(node, node.size)[1]]
    return node.low > 0 and node.is_finite and not is_discrete.any()


def _simplified(translator: Translator, variable: Variable) -> Variable:
    """Write cumsum(a + s × z) as cumsum(a) + s × cumsum(z); return anything else as it is.

    The partial sums become coordinates (see `coordinates`). Those of z alone are found without
    dividing by s, which may then be tiny or zero.
    """
    node = variable.owner
    if not node or "CumOp" not in core_names(node.op) or "float" not in variable.dtype:
        return variable
    if variable not in translator.rewritten:
        steps, axis = _simplified(translator, node.inputs[0]), node.op.axis
        result = None
        if node.op.mode == "add" and (axis is not None or steps.ndim == 1):
            result = _by_linearity(translator, steps, (axis or 0) % steps.ndim)
            if result is None and steps is not node.inputs[0]:
                result = node.op(steps)
        translator.rewritten[variable] = variable if result is None else result
    return translator.rewritten[variable]


def _by_linearity(translator: Translator, steps: Variable, axis: int) -> Variable | None:
    node = steps.owner
    if not node or not translator.is_latent(steps):
        return None
    names, inputs = core_names(node.op), node.inputs

    def sums(part: Variable) -> Variable:
        return _simplified(translator, pt.cumsum(part.astype(steps.dtype), axis=axis))

    def is_level(part: Variable) -> bool:
        return part.broadcastable[axis] and not steps.broadcastable[axis]

    def is_series(part: Variable) -> bool:
        return translator.is_latent(part) and not is_level(part)

    if names & {"Mul", "TrueDiv"}:
        scales = list(filter(is_level, inputs if "Mul" in names else inputs[1:]))
        others = [part for part in inputs if part not in scales]
        if any(map(translator.kind, scales)) and others and ("Mul" in names or len(others) == 1):
            series = sums(functools.reduce(pt.mul, others))
            return pt.mul(*scales, series) if "Mul" in names else series / scales[0]
    if names & {"Add", "Sub", "Neg"} and len(list(filter(is_series, inputs))) == 1:
        count = np.shape(translator.start[steps])[axis]
        times = np.arange(1.0, count + 1).reshape(-1, *[1] * (steps.ndim - axis - 1))
        return node.op(*(part * times if is_level(part) else sums(part) for part in inputs))
    if "Join" in names and len(inputs) <= _MOST_JOINED + 1:
        along, parts = joined_parts(node, translator.value)
        lengths = [np.shape(translator.start[part])[axis] for part in parts]
        if along % steps.ndim == axis and min(lengths) > 0:
            done, last = [sums(parts[0])], (*[slice(None)] * axis, slice(-1, None))
            for part in parts[1:]:
                done.append(pt.specify_broadcastable(done[-1][last], axis) + sums(part))
            return pt.concatenate(done, axis=axis)
    # Steps with correlated columns, z @ root.T, share their innovations, but z does not.
    if "Dot" in names and axis == 0 and all(part.ndim == 2 for part in inputs):
        return sums(inputs[0]) @ inputs[1] if not translator.is_latent(inputs[1]) else None
    return None

"""Variables that hold a number on one path and an array on another, or arrays of two types.

    births = rng.poisson(rate) if is_spring else 0          total = 0;  total += cases

Numba gives each variable one type. So where two paths meet, a number becomes an array of length
one, which broadcasts as the number would, and an array of integers becomes one of floats. An array
of length one cannot grow in place, so ``+=`` on it becomes ``+``.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import errors, ir, ir_utils, utils
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import type_inference_stage
from numba.np.numpy_support import as_dtype, from_dtype

_PLAIN = {
    utils.INPLACE_BINOPS_TO_OPERATORS[k + "="]: utils.BINOPS_TO_OPERATORS[k] for k in "+-*/&|"
}
_NUMBERS = (types.Number, types.Boolean)
_Inserter = Callable[[object], ir.Var]


def inserter(block: ir.Block, body: list[ir.Stmt]) -> tuple[_Inserter, _Inserter]:
    """Return functions that append a statement for a Python object, and for an expression."""

    def assign(value: object) -> ir.Var:
        target = block.scope.redefine("$inserted", block.loc)
        body.append(ir.Assign(value, target, block.loc))
        return target

    return lambda value: assign(ir.Global("inserted", value, block.loc)), assign


class _Lenient:
    """Numba's typing context, but able to unify such types."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        """A number is not changed in place, and an array that stood for one may change its type."""
        plain = _PLAIN.get(getattr(function, "typing_key", None))
        if plain and isinstance(arguments[0], (*_NUMBERS, types.Array)):
            with contextlib.suppress(errors.TypingError):
                return self._context.resolve_function_type(function, arguments, keywords)
            function = self._context.resolve_value_type(plain)
        return self._context.resolve_function_type(function, arguments, keywords)

    def unify_pairs(self, *pair: types.Type) -> types.Type:
        found = self._context.unify_pairs(*pair)
        arrays = [kind for kind in pair if isinstance(kind, types.Array)]
        elements = [types.unliteral(getattr(kind, "dtype", kind)) for kind in pair]
        is_numeric = all(isinstance(element, _NUMBERS) for element in elements)
        if found or len({array.ndim for array in arrays}) != 1 or not is_numeric:
            return found or pair[1]  # a tuple that held the number, say; Numba's own pass judges
        dtype = from_dtype(np.result_type(*map(as_dtype, elements)))
        return types.Array(dtype, arrays[0].ndim, "A", not all(a.mutable for a in arrays))

    def unify_types(self, *kinds: types.Type) -> types.Type:
        return functools.reduce(self.unify_pairs, kinds)


@functools.cache
def _converter(dtype: types.Type, ndim: int) -> Any:
    """Return the function to such an array from a number, or with no ``ndim`` from an array."""
    kind, shape = as_dtype(dtype).type, (1,) * ndim
    return numba.njit((lambda x: np.full(shape, x, kind)) if ndim else lambda x: x.astype(kind))


def _expressions(function: ir.FunctionIR, *ops: str) -> Iterator[tuple[ir.Block, ir.Assign]]:
    for block in function.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            if getattr(statement.value, "op", "") in ops:
                yield block, statement


class Pass(FunctionPass):
    """A step of Numba's pipeline that changes a function's statements, by ``rewrite(state)``."""

    def __init__(self) -> None:  # Numba's is abstract
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        self.rewrite(state)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class Promotion(Pass):
    """Runs once each variable has a single assignment, so that paths meet in ``phi`` nodes."""

    _name = "pymc_apm_promotion"

    def rewrite(self, state: Any) -> None:
        function = state.func_ir
        kinds, returned, *_ = type_inference_stage(
            _Lenient(state.typingctx), state.targetctx, function, state.args, None, state.locals
        )

        def converted(variable: ir.Var, wanted: types.Type, block: ir.Block, place: int) -> ir.Var:
            kind = kinds.get(getattr(variable, "name", None))
            is_number = isinstance(kind, _NUMBERS)
            is_other = isinstance(kind, types.Array) and kind.dtype != getattr(
                wanted, "dtype", None
            )
            if not isinstance(wanted, types.Array) or not (is_number or is_other):
                return variable
            body: list[ir.Stmt] = []
            constant, assign = inserter(block, body)
            convert = constant(_converter(wanted.dtype, wanted.ndim if is_number else 0))
            result = assign(ir.Expr.call(convert, [variable], (), block.loc))
            block.body[place:place] = body
            return result

        short = {
            statement.value.lhs.name
            for _, statement in _expressions(function, "inplace_binop")
            if isinstance(kinds[statement.value.lhs.name], _NUMBERS)
            and isinstance(kinds[statement.value.rhs.name], types.Array)
        }
        for block, statement in _expressions(function, "phi", "cast"):
            node, name = statement.value, statement.target.name
            if node.op == "cast":  # of the result
                node.value = converted(node.value, returned, block, block.body.index(statement))
                continue
            for k, (value, label) in enumerate(
                zip(node.incoming_values, node.incoming_blocks, strict=True)
            ):
                node.incoming_values[k] = converted(value, kinds[name], function.blocks[label], -1)
                was_number = isinstance(kinds.get(getattr(value, "name", None)), _NUMBERS)
                if was_number and isinstance(kinds[name], types.Array):
                    short.add(name)
        _compute_anew(function, short)


def _compute_anew(function: ir.FunctionIR, short: set[str]) -> None:
    """Replace each operation in place on what may be an array of length one."""
    statements = [s for block in function.blocks.values() for s in block.find_insts(ir.Assign)]
    count = -1
    while count < (count := len(short)):
        for statement in statements:
            value = statement.value
            if isinstance(value, ir.Var) or getattr(value, "op", "") == "phi":
                sources = [value] if isinstance(value, ir.Var) else value.incoming_values
            else:
                sources = [value.lhs] if getattr(value, "op", "").endswith("binop") else []
            if any(getattr(source, "name", None) in short for source in sources):
                short.add(statement.target.name)
    for _, statement in _expressions(function, "inplace_binop"):
        if (node := statement.value).lhs.name in short:
            statement.value = ir.Expr.binop(node.immutable_fn, node.lhs, node.rhs, node.loc)

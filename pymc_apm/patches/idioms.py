"""Everyday NumPy that Numba refuses, rewritten into forms that it takes.

The rewriting is done on Numba's intermediate representation, so it needs no source text:

    x.clip(0, None), x.max(axis=1), a @ b     calls of the stand-ins in `numerics.more_numpy`
    x.astype(int), dtype="int64"              NumPy's own types
    np.array([a, b]), sum([a, b])             a tuple, whose arrays may differ in type
    x[:, [0, 2]], rng.poisson([5, 9])         an array in place of the list
    np.c_[a, b]                               np.column_stack
    stats.norm(m, s)                          a tuple of its parameters, from `densities`

`promotion` then lets a variable hold a number on one path and an array on another.
"""

import builtins
import contextlib
import functools
import operator
import types
from typing import Any

import numpy as np
from numba.core import ir, ir_utils
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.untyped_passes import InlineClosureLikes, LiteralPropagationSubPipelinePass

from pymc_apm.patches.promotion import Pass, Promotion, inserter

_TYPES = {int: np.int64, float: np.float64, bool: np.bool_}
_TAKE_TUPLES = {"array", "stack", "column_stack", "vstack", "hstack", "concatenate", "sum"}
_TAKE_TUPLES |= {"max", "min", "mean", "prod"}


class _Rewriter:
    """Rewrites the statements of one block."""

    def __init__(
        self, function: ir.FunctionIR, block: ir.Block, stand_ins: types.ModuleType
    ) -> None:
        self._function, self._stand_ins = function, stand_ins
        self.body: list[ir.Stmt] = []
        self._constant, self._assign = inserter(block, self.body)

    def _definition(self, variable: ir.Var) -> Any:
        return ir_utils.guard(ir_utils.get_definition, self._function, variable)

    def _outer(self, variable: ir.Var) -> Any:
        return ir_utils.guard(ir_utils.find_outer_value, self._function, variable)

    def _op(self, variable: ir.Var) -> str:
        return getattr(self._definition(variable), "op", "")

    def _as_type(self, variable: ir.Var, may_be_text: bool) -> ir.Var:
        definition = self._definition(variable)
        value = definition.value if isinstance(definition, ir.Global | ir.Const) else None
        if isinstance(value, type) and value in _TYPES:
            return self._constant(_TYPES[value])
        with contextlib.suppress(TypeError):
            if may_be_text and isinstance(value, str):
                return self._constant(np.dtype(value).type)
        return variable

    def _as_tuple(self, variable: ir.Var) -> ir.Var:
        """Only a list that is written in place can be known not to change."""
        if self._op(variable) != "build_list" or not variable.name.startswith("$"):
            return variable
        listed = self._definition(variable)
        if not listed.items:  # the start of a comprehension
            return variable
        for item in listed.items:
            self._as_tuple(item)
        vars(listed)["op"] = "build_tuple"
        return variable

    def _as_index(self, variable: ir.Var) -> ir.Var:
        if self._op(variable) == "build_tuple":
            items = [*map(self._as_index, self._definition(variable).items)]
            is_same = items == self._definition(variable).items
            return variable if is_same else self._assign(ir.Expr.build_tuple(items, variable.loc))
        return self._as_array(variable)

    def _as_array(self, variable: ir.Var) -> ir.Var:
        if self._op(variable) != "build_list":
            return variable
        array = self._constant(self._stand_ins.replacements()[np.array])
        return self._assign(ir.Expr.call(array, [self._as_tuple(variable)], (), variable.loc))

    def _give_arrays(self, call: ir.Expr) -> None:
        call.args = [*map(self._as_array, call.args)]
        call.kws = [(key, arg if key == "size" else self._as_array(arg)) for key, arg in call.kws]

    def _call(self, call: ir.Expr) -> None:
        attribute = self._definition(call.func) if self._op(call.func) == "getattr" else None
        name, callee = attribute.attr if attribute else "", self._outer(call.func)
        is_of_module = attribute and isinstance(self._outer(attribute.value), types.ModuleType)
        call.args = list(call.args)
        if callee is not builtins.isinstance:
            call.args = [self._as_type(arg, name == "astype") for arg in call.args]
        call.kws = [
            (key, self._as_type(arg, key == "dtype")) for key, arg in dict(call.kws).items()
        ]
        if isinstance(callee, types.ModuleType) and hasattr(callee, "when_called"):
            self._give_arrays(call)
            call.func = self._constant(callee.when_called)
        elif callee is builtins.sum and [*map(self._op, call.args)] == ["build_list"]:
            call.func, call.args = (
                self._constant(self._stand_ins.added),
                [self._as_tuple(call.args[0])],
            )
        elif is_of_module and name in _TAKE_TUPLES and call.args:
            call.args[0] = self._as_tuple(call.args[0])
        elif attribute and not is_of_module and hasattr(np.random.Generator, name):
            self._give_arrays(call)
        elif attribute and not is_of_module and name in self._stand_ins.methods():
            call.args.insert(0, attribute.value)
            call.func = self._constant(self._stand_ins.methods()[name])
            self._discard(attribute)

    def _discard(self, expression: ir.Expr) -> None:
        """Replace an expression that is no longer used, and that Numba could not type."""
        for block in self._function.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if statement.value is expression:
                    statement.value = ir.Const(None, expression.loc)

    def add(self, statement: ir.Stmt) -> None:
        value: Any = getattr(statement, "value", None)
        op = value.op if isinstance(value, ir.Expr) else ""
        if op == "call":
            self._call(value)
        elif op == "binop" and value.fn is operator.matmul:
            product = self._constant(self._stand_ins.matmul)
            statement.value = ir.Expr.call(product, [value.lhs, value.rhs], (), value.loc)
        elif (
            op == "getitem"
            and self._op(value.value) == "getattr"
            and self._outer(value.value) is np.c_
        ):
            stack = self._constant(np.column_stack)
            statement.value = ir.Expr.call(stack, [value.index], (), value.loc)
            self._discard(self._definition(value.value))
        elif op == "getitem":
            value.index = self._as_index(value.index)
        elif isinstance(statement, ir.SetItem):
            statement.index = self._as_index(statement.index)
        if isinstance(statement, ir.SetItem | ir.StaticSetItem):
            statement.value = self._as_array(statement.value)
        self.body.append(statement)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Idioms(Pass):
    _name = "pymc_apm_idioms"

    def rewrite(self, state: Any) -> None:
        for block in state.func_ir.blocks.values():
            rewriter = _Rewriter(state.func_ir, block, state.stand_ins)
            for statement in block.body:
                rewriter.add(statement)
            block.body = rewriter.body


@functools.cache
def pipeline_with(stand_ins: types.ModuleType) -> type:
    """Return Numba's usual pipeline with the two steps added."""

    class Pipeline(CompilerBase):
        def define_pipelines(self) -> list[object]:
            self.state.stand_ins = stand_ins
            passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_Idioms, InlineClosureLikes)
            passes.add_pass_after(Promotion, LiteralPropagationSubPipelinePass)
            passes.finalize()
            return [passes]

    return Pipeline

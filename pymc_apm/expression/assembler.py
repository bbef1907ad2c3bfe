"""From nodes to programs.

Program 0 runs once per estimate, and computes all that depends on the parameters alone. A gradient
has more of that kind. The others run over rows, reading and writing slots.
"""

import functools
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ONE
from pymc_apm.expression.calculus import pulled_back
from pymc_apm.expression.interpreter import CHUNK, OPCODES, WIDTH, Machine, routines, run
from pymc_apm.expression.nodes import Node, leaf, rows_of, walk
from pymc_apm.expression.reuse import with_memory_reused
from pymc_apm.numerics import metering
from pymc_apm.numerics.kernels import Calls, Routine, kernel
from pymc_apm.numerics.steps import Steps, copy

SETUP = 0
_FEW_ROWS = 16
#: Counted operations: to begin an instruction; and for a value, by the kind of instruction.
_INSTRUCTION, _PLAIN, _PRODUCT, _VECTORISED, _ONE_AT_A_TIME = 6.0, 0.6, 0.3, 2.0, 15.0
Operand = tuple[int, bool]  # an address, and whether it moves with the row


def slot(address: int, count: int) -> Node:
    """Return the node that reads ``count`` values from ``address`` on."""
    return Node("slot", (), np.array([address]), count)


def stored(address: int, count: int) -> Node:
    """Return the same for a program that runs once, after those that write there."""
    return leaf("input", address + np.arange(count))


class Programs:
    """Finished programs, with their memory."""

    def __init__(
        self, code: Array, starts: Array, memory: Array, places: Array, inputs: int
    ) -> None:
        runs = np.zeros((starts.size - 1, 2), np.int64)
        self.machine, self.memory = Machine(code, starts, memory, places, routines(), runs), memory
        self.inputs = inputs
        metering.watch(self._work_done)

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, (*self.machine[:4], self.inputs)  # another process has other addresses

    @functools.cached_property
    def work(self) -> Array:
        """The counted operations of each program: for a run of it, and for each of its rows."""
        ops, _, _, _, widths, _, lengths = self.machine.code.T
        is_product = np.isin(ops, [OPCODES["columns_times"], OPCODES["rows_times"]])
        is_vectorised = (ops >= OPCODES["exp"]) & (ops <= OPCODES["logaddexp"])
        kinds = [is_product, is_vectorised, ops >= OPCODES["gammaln"]]
        each = np.select(kinds, [widths * _PRODUCT, _VECTORISED, _ONE_AT_A_TIME], _PLAIN)
        by_instruction = [_INSTRUCTION + lengths * each, np.where(lengths == 0, each, 0.0)]
        sums = np.cumsum(np.pad(np.column_stack(by_instruction), [(1, 0), (0, 0)]), axis=0)
        return np.diff(sums[self.machine.starts], axis=0)

    def _work_done(self) -> float:
        return float((self.machine.runs * self.work).sum())

    def loaded(self, coefficients: Array) -> Machine:
        """Return the machine, with these coefficients in its memory."""
        self.memory[: self.inputs] = coefficients[: self.inputs]
        return self.machine

    def loading(self, coefficients: Array) -> Routine:
        """Return the kernel that does `loaded`."""
        return Routine(copy, coefficients, self.memory[: self.inputs])

    def running(self, program: int) -> Routine:
        """Return the kernel that runs a program over no rows."""
        return Routine(run_once, self.machine, program)


class Assembler:
    """Lays out memory and writes programs."""

    def __init__(self, inputs: int) -> None:
        self.inputs, self._size, self._current = inputs, inputs + 1, SETUP
        self._constants: list[tuple[int, Array]] = []
        self._places: list[Array] = [np.zeros(1, np.int64)]
        self._place_count = 1
        self._programs: list[list[list[int]]] = [[]]
        self._fixed: dict[tuple[Node, int], int] = {}
        self._registers: list[int] = []
        self._long_results: dict[int, int] = {}
        self._wanted: list[int] = []

    def reserve(self, count: int) -> int:
        """Return the address of ``count`` new values."""
        self._size += count
        return self._size - count

    def _emit(self, program: int, op: str, operands: list[Operand], length: int = 0) -> None:
        operands = [*operands, *[operands[0]] * (4 - len(operands))]
        moving = sum(moves << bit for bit, (_, moves) in enumerate(operands))
        self._programs[program].append([OPCODES[op], *(at for at, _ in operands), moving, length])

    def _once(self, op: str, length: int, *addresses: int) -> None:
        if length:
            self._emit(self._current, op, [(address, False) for address in addresses], length)

    def later(self) -> int:
        """Begin another program that runs once, for all that is asked for from now on."""
        self._current = len(self._programs)
        self._programs.append([])
        return self._current

    def _indices(self, values: Array) -> int:
        self._places.append(values)
        self._place_count += len(values)
        return self._place_count - len(values)

    def fixed(self, node: Node, count: int) -> int:
        """Return the address of ``count`` rows of a node without latent values."""
        self._wanted.append(self._address(node, count))
        return self._wanted[-1]

    def _address(self, node: Node, count: int) -> int:
        """Return the same for the programs' own use, after which it may be overwritten."""
        if (node, count) not in self._fixed:
            for inner in walk([node], self._still_to_compute):  # in place of a deep recursion
                if inner is not node and inner.args and (inner, inner.size) not in self._fixed:
                    self._fixed[inner, inner.size] = self._computed(inner, inner.size)
            self._fixed[node, count] = self._computed(node, count)
        return self._fixed[node, count]

    def _still_to_compute(self, node: Node) -> list[Node]:
        return [a for a in node.args if (a, a.size) not in self._fixed]

    def _computed(self, node: Node, count: int) -> int:
        if node.op == "input" and count == node.size and (np.diff(node.data) == 1).all():
            return int(node.data[0])
        if node.op in ("unchecked", "held"):
            return self._address(node.args[0], count)
        is_pick = node.op == "lookup" and node.args[0].op == "const" and count == node.size
        if is_pick and (np.diff(node.args[0].data) == 1).all():
            return self._address(node.args[1], node.args[1].size) + int(node.args[0].data[0])
        out = self.reserve(count)
        if node.op == "const":
            self._constants.append((out, rows_of(node.data, count)))
            return out
        if count > _FEW_ROWS:
            self._long_results[out] = count
        if node.size != count:
            self._once("fill", count, out, self._address(node, 1))
        elif node.op == "input":
            self._once("gather", count, out, 0, self._indices(node.data))
        elif node.op == "sum":
            self._once("fill", count, out, self.reserve(1))
            for rows, arg in zip(node.data, node.args, strict=True):
                self._add_to(out, rows, self._address(arg, rows.size))
        elif node.op == "product":
            self._multiply(node.data, self._address(node.args[0], node.data.shape[1]), out)
        elif is_pick:
            index, table = node.args
            places = self._indices(index.data.astype(np.int64))
            self._once("gather", count, out, self._address(table, table.size), places)
        elif node.op == "lookup":
            index, table = node.args
            self._once(
                "lookup",
                count,
                out,
                self._address(index, count),
                self._address(table, table.size),
                table.size,
            )
        else:
            self._once(node.op, count, out, *(self._address(arg, count) for arg in node.args))
        return out

    def _add_to(self, out: int, rows: Array, values: int) -> None:
        """Write ``out[rows] += values``, without a list of places where they are regular."""
        targets, lengths = np.unique(rows, return_counts=True)  # the rows of a sum are sorted
        if rows.size > _FEW_ROWS and lengths[0] > 2 and (lengths == lengths[0]).all():
            # In a scatter, each addition to one place would wait for the last.
            width, sums = int(lengths[0]), self.reserve(targets.size)
            self._once("rows_times", targets.size, sums, values, self._address(ONE, width), width)
            rows, values = targets, sums
        if rows.size > _FEW_ROWS and (np.diff(rows) == 1).all():
            self._once("add", rows.size, out + int(rows[0]), out + int(rows[0]), values)
        else:
            self._once("scatter", rows.size, out, values, self._indices(rows))

    def _multiply(self, matrix: Array, vector: int, out: int) -> None:
        """Write a product whose inner loop runs along the longer side of the matrix."""
        height, width = matrix.shape
        op, laid_out = ("columns_times", matrix.T) if height >= width else ("rows_times", matrix)
        self._constants.append((entries := self.reserve(matrix.size), laid_out.ravel()))
        self._once(op, height, out, entries, vector, width)

    def place(self, node: Node, count: int, address: int) -> None:
        """Have a node without latent values written to ``address`` once per estimate."""
        if node.op == "const":
            self._constants.append((address, rows_of(node.data, count)))
        else:
            self._once("copy", count, address, self._address(node, count))

    def program(self, outputs: list[tuple[int, Node]], count: int) -> int:
        """Return the number of a program that writes ``count`` rows of each node to its address."""
        number = len(self._programs)
        self._programs.append([])
        homes = {node: address for address, node in outputs}
        below = walk(homes, lambda node: node.args if node.degree else ())
        order = [node for node in below if node.degree and node.op != "slot"]
        last_use = {arg: node for node in order for arg in node.args}
        held: dict[Node, Operand] = {}
        free = list(self._registers)

        def operand(node: Node) -> Operand:
            if node.degree:
                return (int(node.data[0]), True) if node.op == "slot" else held[node]
            return (
                (self._address(node, count), True)
                if node.size > 1
                else (self._address(node, min(CHUNK, count)), False)
            )

        for node in order:
            if node.op == "lookup":
                table = node.args[1]
                args = [
                    operand(node.args[0]),
                    (self._address(table, table.size), False),
                    (table.size, False),
                ]
            else:
                args = [operand(arg) for arg in node.args]
            if node not in homes and not free:
                self._registers.append(self.reserve(CHUNK))
                free.append(self._registers[-1])
            # The result never shares a register with an argument: overlap would stop vectorising.
            held[node] = (homes[node], True) if node in homes else (free.pop(), False)
            self._emit(number, node.op, [held[node], *args])
            done = {arg for arg in node.args if last_use[arg] is node and arg in held}
            free += [held[arg][0] for arg in done if arg not in homes]
        for address, node in outputs:
            if not node.degree:
                self.place(node, count, address)
            elif operand(node) != (address, True):
                self._emit(number, "copy", [(address, True), operand(node)])
        return number

    def finish(self) -> Programs:
        """Return all that has been asked for."""
        memory = np.zeros(self._size)
        for address, values in self._constants:
            memory[address : address + values.size] = values
        code = [instruction for program in self._programs for instruction in program]
        table = np.array(code, np.int64).reshape(-1, WIDTH)
        starts = np.cumsum([0, *map(len, self._programs)])
        return Programs(
            with_memory_reused(table, starts, self._long_results, self._wanted),
            starts,
            memory,
            np.concatenate(self._places).astype(np.int64),
            self.inputs,
        )


@kernel
def run_once(machine: Machine, program: int) -> None:
    """Run one of the programs that cover no rows."""
    run(machine, program, 0, 1)


class Numbers:
    """The ``count`` rows of a node that depends on the coefficients alone."""

    def __init__(self, node: Node, inputs: int, count: int) -> None:
        assembler, size = Assembler(inputs), max(inputs, 1)
        self._rows = slice(at := assembler.fixed(node, count), at + count)
        self.is_constant, self._reverse = node.op == "const", assembler.later()
        if not self.is_constant:
            at = assembler.fixed(pulled_back([(node, ONE, count)], size), size)
        self._slopes, self._programs = slice(at, at + inputs), assembler.finish()
        self._call = Calls()

    @property
    def values(self) -> Array:
        """The latest values, which the next call overwrites."""
        return self._programs.memory[self._rows]

    def __call__(self, coefficients: Array) -> Array:
        """Compute the `values`."""
        if not self.is_constant:
            self._call(run_once, self._programs.loaded(coefficients), SETUP)
        return self.values

    def gradient(self) -> Array:
        """Return that of the sum of the latest values, by the coefficients. Not for a constant."""
        self._call(run_once, self._programs.machine, self._reverse)
        return self._programs.memory[self._slopes]

    def steps(self, coefficients: Array) -> Steps:
        """Return the kernels that compute the `values`."""
        programs = self._programs
        return [] if self.is_constant else [programs.loading(coefficients), programs.running(SETUP)]

    def gradient_steps(self, out: Array) -> Steps:
        """Return those that write the `gradient` to ``out``."""
        slopes = self._programs.memory[self._slopes]
        reverse = [self._programs.running(self._reverse), Routine(copy, slopes, out)]
        return [] if self.is_constant else reverse

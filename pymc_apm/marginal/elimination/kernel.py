"""Variable elimination over weighted states, and the placing of the windows before it.

The windows are moved by the max-marginals: for each state, the largest log density that the other
values can give it. No random number has a say in that, so the estimate stays unbiased.
"""

import math
from typing import Any

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.assembler import SETUP
from pymc_apm.expression.interpreter import Machine, run
from pymc_apm.marginal.elimination.records import Cliques, Results, States, Tables, Windows
from pymc_apm.marginal.elimination.windows import lay_out, move_windows
from pymc_apm.numerics.kernels import kernel, subroutine
from pymc_apm.numerics.vector_math import any_exp, any_log, uniform

_MOST_ROUNDS = 60
_TOLERATED = math.log(2e-3)  # at a window's edge: such a tail adds little noise


@subroutine
def _hold_states(tables: Tables, states: States, f: int, is_new: bool) -> None:
    """Gather the states of a family's arguments, and note those that have changed."""
    family, starts = tables.families[f], states.starts
    for a in range(family.first, family.last):
        argument = tables.arguments[a]
        latents = tables.latents[argument.latents :]
        for digit in range(argument.radix):
            held, has_changed = tables.held[argument.held + digit * (family.rows + 1) :], is_new
            for r in range(family.rows):
                last = starts[latents[r] + np.uint64(1)] - np.uint64(1)
                value = states.values[min(starts[latents[r]] + np.uint64(digit), last)]
                has_changed |= value != held[r]
                held[r] = value
            held[family.rows] = has_changed


@subroutine
def load_states(machine: Machine, tables: Tables, f: int, combination: int) -> bool:
    """Give a family's program one combination of states; return whether any has changed.

    `load_batch` would do, but makes the sums over counts about a tenth slower.
    """
    family, has_changed = tables.families[f], False
    for a in range(family.first, family.last):
        argument = tables.arguments[a]
        held = tables.held[argument.held + combination % argument.radix * (family.rows + 1) :]
        inputs, combination = machine.memory[argument.address :], combination // argument.radix
        for r in range(family.rows):
            inputs[r] = held[r]
        has_changed |= held[family.rows] != 0
    return has_changed


@subroutine
def load_batch(machine: Machine, tables: Tables, f: int, first: int) -> bool:
    """Do the same for a batch of combinations. After the last, they begin again."""
    family, has_changed, period = tables.families[f], False, 1
    for a in range(family.first, family.last):
        argument = tables.arguments[a]
        held, inputs = tables.held[argument.held :], machine.memory[argument.address :]
        # The argument keeps each of its states for a period.
        digit, left = first // period % argument.radix, period - first % period
        for b in range(family.batch):
            state = digit * (family.rows + 1)
            for r in range(family.rows):
                inputs[np.uint64(r * family.batch + b)] = held[np.uint64(state + r)]
            has_changed |= held[np.uint64(state + family.rows)] != 0
            left -= 1
            if left == 0:
                digit, left = digit + 1 if digit + 1 < argument.radix else 0, period
        period *= argument.radix
    return has_changed


@subroutine
def tabulate(machine: Machine, tables: Tables, states: States, is_new: bool) -> None:
    """Evaluate each term at every combination of states: those that θ or the states change."""
    for f in range(tables.families.size):
        family = tables.families[f]
        _hold_states(tables, states, f, is_new and not family.fixed)
        output, width, batch = machine.memory[family.output :], family.combinations, family.batch
        for combination in range(0, width, batch):
            table = tables.values[family.table + combination :]
            if batch > 1:
                if load_batch(machine, tables, f, combination):
                    run(machine, family.program, 0, family.rows * batch)
                    for r in range(family.rows):
                        computed, row = output[r * batch :], table[r * width :]
                        for b in range(min(batch, width - combination)):
                            row[b] = computed[b] if computed[b] < np.inf else -np.inf
            elif load_states(machine, tables, f, combination):
                run(machine, family.program, 0, family.rows)
                for r in range(family.rows):
                    table[np.uint64(r * width)] = output[r] if output[r] < np.inf else -np.inf


@subroutine
def decode(cliques: Cliques, states: States, j: int, others: int) -> None:
    """Set ``digits`` to the states of clique j's other members, from their joint number."""
    for m in range(1, cliques.member_starts[j + 1] - cliques.member_starts[j]):
        member = cliques.members[cliques.member_starts[j] + m]
        count = np.int64(states.starts[member + 1]) - np.int64(states.starts[member])
        cliques.digits[m], others = others % count, others // count  # type: ignore[assignment]


@subroutine
def place_of(cliques: Cliques, j: int, factor: int) -> int:
    """Return where a factor of clique j begins, at the `decode`d states."""
    place = cliques.factors[factor, 0]
    for m in range(1, cliques.member_starts[j + 1] - cliques.member_starts[j]):
        place += cliques.digits[m] * cliques.factors[factor, 1 + m]
    return place


@subroutine
def eliminate(tables: Tables, cliques: Cliques, states: States, totals: Array, sums: bool) -> None:
    """Add the log of each block's weighted sum to ``totals``.

    Unless it ``sums``, it maximises, and leaves each chance as a log over the largest.
    """
    for j in range(cliques.blocks.size):
        log_weights = states.log_weights[states.starts[j] : states.starts[j + 1]]
        count, first = log_weights.size, cliques.chance_starts[j]
        alone = states.scratch  # the log weight, plus the factors that read no other value
        for k in range(count):
            alone[k] = log_weights[k]
        for factor in range(cliques.factor_starts[j], cliques.shared_starts[j]):
            table, stride = tables.values[cliques.factors[factor, 0] :], cliques.factors[factor, 1]
            for k in range(count):
                alone[k] += table[np.uint64(k * stride)]
        for others in range(cliques.messages[j + 1] - cliques.messages[j]):
            chances = cliques.chances[first + others * count :]
            decode(cliques, states, j, others)
            for k in range(count):
                chances[k] = alone[k]
            for factor in range(cliques.shared_starts[j], cliques.factor_starts[j + 1]):
                table = tables.values[place_of(cliques, j, factor) :]
                stride = cliques.factors[factor, 1]
                for k in range(count):
                    chances[k] += table[np.uint64(k * stride)]
            largest, total = -1e300, 0.0
            for k in range(count):
                largest = max(largest, chances[k])
            if not sums:
                for k in range(count):
                    chances[k] -= largest
                message = largest if largest > -1e300 else -np.inf
                tables.values[cliques.messages[j] + others] = message
                continue
            for k in range(count):
                chances[k] = any_exp(chances[k] - largest)
            for k in range(count):
                total += chances[k]
            scale = 1 / total if total else 0.0
            for k in range(count):
                chances[k] *= scale
            tables.values[cliques.messages[j] + others] = largest + any_log(total)
        if cliques.member_starts[j + 1] - cliques.member_starts[j] == 1:
            totals[cliques.blocks[j]] += tables.values[cliques.messages[j]]


@subroutine
def _maximise_back(cliques: Cliques, states: States) -> None:
    """Fill in the max-marginals, after an elimination that maximised."""
    for q in range(cliques.messages[0], cliques.masses.size):
        cliques.masses[q] = -np.inf
    for j in range(cliques.blocks.size - 1, -1, -1):
        best = states.heights[states.starts[j] : states.starts[j + 1]]
        count, first = best.size, cliques.chance_starts[j]
        is_root = cliques.member_starts[j + 1] - cliques.member_starts[j] == 1
        for k in range(count):
            best[k] = -np.inf
        for others in range(cliques.messages[j + 1] - cliques.messages[j]):
            mass = 0.0 if is_root else cliques.masses[cliques.messages[j] + others]
            chances = cliques.chances[first + others * count :]
            for k in range(count):
                best[k] = max(best[k], mass + chances[k])
            for factor in range(cliques.shared_starts[j], cliques.factor_starts[j + 1]):
                if cliques.factors[factor, 0] >= cliques.messages[0]:
                    decode(cliques, states, j, others)
                    masses = cliques.masses[place_of(cliques, j, factor) :]
                    stride = cliques.factors[factor, 1]
                    for k in range(count):
                        masses[k * stride] = max(masses[k * stride], mass + chances[k])
        for factor in range(cliques.factor_starts[j], cliques.shared_starts[j]):
            if cliques.factors[factor, 0] >= cliques.messages[0]:
                for k in range(count):
                    cliques.masses[cliques.factors[factor, 0] + k] = best[k]


@subroutine
def start_totals(machine: Machine, tables: Tables, totals: Array) -> None:
    """Begin each block's total with its terms without latent values."""
    for b in range(totals.size):
        totals[b] = machine.memory[tables.constants + b]


@subroutine
def place_windows(
    machine: Machine, tables: Tables, cliques: Cliques, states: States, windows: Windows,
    results: Results,
) -> None:  # fmt: skip
    """Move the windows until they rest. Call it once θ is in the machine."""
    for turn in range(_MOST_ROUNDS):
        lay_out(states, windows, np.uint64(0), np.int64(-1))
        start_totals(machine, tables, results.latest)
        tabulate(machine, tables, states, turn == 0)
        eliminate(tables, cliques, states, results.latest, np.bool_(False))
        for b in range(results.latest.size):
            results.is_placed[b] = results.latest[b] > -np.inf
        _maximise_back(cliques, states)
        if not move_windows(states, windows, _TOLERATED):
            return


@subroutine
def _pick(cliques: Cliques, states: States, results: Results, key: np.uint64, counter: int) -> None:
    """Draw the values backwards, each given those that were eliminated after it."""
    wanted, chosen, picked = results.is_taken, results.states, results.picked
    for j in range(cliques.blocks.size - 1, -1, -1):
        if not wanted[cliques.blocks[j]]:
            continue
        place, stride = cliques.chance_starts[j], 1
        for m in range(cliques.member_starts[j], cliques.member_starts[j + 1]):
            member = cliques.members[m]
            place += stride * chosen[member] if member != j else 0
            width: Any = np.int64(states.starts[member + 1]) - np.int64(states.starts[member])
            stride *= width
        rest = uniform(key, counter + j)
        chosen[j] = 0
        for k in range(np.int64(states.starts[j + 1]) - np.int64(states.starts[j])):
            if rest > 0 and cliques.chances[place + k] > 0:
                chosen[j], rest = k, rest - cliques.chances[place + k]
        picked[j] = states.values[np.int64(states.starts[j]) + chosen[j]]


@kernel
def integrate(
    machine: Machine, tables: Tables, cliques: Cliques, states: States, windows: Windows,
    results: Results, key: np.uint64, n: int,
) -> None:  # fmt: skip
    """Move the windows; fill in each block's log of the mean of ``n`` estimates, and a draw."""
    totals, latest, counter = results.log_estimates, results.latest, np.int64(0)
    run(machine, SETUP, 0, 1)
    if windows.places.size:
        place_windows(machine, tables, cliques, states, windows, results)
    for b in range(totals.size):
        totals[b] = -np.inf
    for done in range(n):
        lay_out(states, windows, key, counter)
        counter += 3 * windows.places.size
        start_totals(machine, tables, latest)
        tabulate(machine, tables, states, not windows.places.size)
        eliminate(tables, cliques, states, latest, np.bool_(True))
        for b in range(totals.size):
            estimate = latest[b] - math.log(n) if latest[b] < np.inf else -np.inf
            results.is_taken[b] = True
            if done == 0:
                totals[b] = estimate
                continue
            if estimate > -np.inf:
                gap = abs(totals[b] - estimate)
                totals[b] = max(totals[b], estimate) + math.log1p(any_exp(-gap))
            results.is_taken[b] = any_log(uniform(key, counter + b)) < estimate - totals[b]
        _pick(cliques, states, results, key, counter + totals.size)
        counter += totals.size + results.picked.size


@kernel
def sum_over_states(
    machine: Machine, tables: Tables, cliques: Cliques, states: States, totals: Array
) -> None:
    """Fill in each block's log sum over the states as they are, at the θ of the latest call."""
    start_totals(machine, tables, totals)
    tabulate(machine, tables, states, np.bool_(False))
    eliminate(tables, cliques, states, totals, np.bool_(True))

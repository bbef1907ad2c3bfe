"""Variable elimination over weighted states, and the placing of the windows before it.

The windows are moved by the max-marginals: for each state, the largest log density that the other
values can give it. No random number has a say in that, so the estimate stays unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.marginal.elimination.states import WINDOW
from pymc_apm.marginal.expression.assembler import SETUP
from pymc_apm.marginal.expression.interpreter import Machine, kernel, run, subroutine
from pymc_apm.marginal.factor_graph.support import FARTHEST
from pymc_apm.numerics.vector_math import any_exp, any_log, uniform

#: Terms that share a program. It reads the arguments from ``first`` up to ``last``, and writes at
#: ``output``; the results for each combination of their states are kept from ``table`` on.
FAMILY = np.dtype(
    [(k, np.int64) for k in ("program", "rows", "first", "last", "output", "table", "combinations")]
)
#: Where a program reads one of its latent values, where their numbers are, and their most states.
ARGUMENT = np.dtype([(name, np.int64) for name in ("address", "latents", "radix")])
_NEGLIGIBLE = math.log(1e-4)  # beside a window's best state
_HOPELESS = -30.0  # beside a value's best state
_MOST_ROUNDS = 60


class Tables(NamedTuple):
    """Each term is tabulated over the states of its latent values: combination first, then row."""

    families: Array
    arguments: Array
    latents: Array
    values: Array  # the terms' tables, then the messages
    constants: int  # the address of each block's terms without latent values


class Cliques(NamedTuple):
    """Eliminating value j joins its ``members``, j first, and leaves a message on the others."""

    member_starts: Array
    members: Array
    factor_starts: Array
    factors: Array  # rows of (place in the tables, the stride of each member)
    messages: Array  # each one's place in the tables
    chance_starts: Array
    chances: Array  # of each state of j, given the other members
    masses: Array  # the max-marginals of the other members, laid out like the tables
    digits: Array
    blocks: Array


class States(NamedTuple):
    """The states of value j are those from ``starts[j]``."""

    starts: Array
    values: Array
    log_weights: Array
    max_marginals: Array


class Windows(NamedTuple):
    """Window w has the states from ``places[w]`` on, and may move from ``low`` to ``high``."""

    places: Array
    owners: Array  # the value of each
    low: Array
    high: Array
    is_searched: Array
    first: Array  # its least state, before the shift
    stride: Array


class Results(NamedTuple):
    """Room for an estimate and a draw."""

    log_estimates: Array  # by block, like the next two
    latest: Array  # the log of the latest of the estimates that are averaged, over their number
    is_taken: Array  # whether the draw comes from that one
    states: Array  # by value: the number of the state that is drawn
    is_placed: Array  # by block: whether the windows came to rest on any possible states
    picked: Array


@subroutine
def _tabulate(machine: Machine, tables: Tables, states: States) -> None:
    """Evaluate each term at every combination of the states of its latent values."""
    memory, starts = machine.memory, states.starts
    for f in range(tables.families.size):
        family = tables.families[f]
        count = family.rows
        for combination in range(family.combinations):
            rest = combination
            for a in range(family.first, family.last):
                argument = tables.arguments[a]
                digit, rest = np.uint64(rest % argument.radix), rest // argument.radix
                inputs, latents = memory[argument.address :], tables.latents[argument.latents :]
                for r in range(count):
                    j = latents[r]
                    last = starts[j + np.uint64(1)] - np.uint64(1)
                    inputs[r] = states.values[min(starts[j] + digit, last)]
            run(machine, family.program, 0, count)
            output, table = (
                memory[family.output :],
                tables.values[family.table + combination * count :],
            )
            for r in range(count):
                table[r] = output[r] if output[r] < np.inf else -np.inf


@subroutine
def _decode(cliques: Cliques, states: States, j: int, others: int) -> None:
    """Set ``digits`` to the states of clique j's other members, from their joint number."""
    for m in range(1, cliques.member_starts[j + 1] - cliques.member_starts[j]):
        member = cliques.members[cliques.member_starts[j] + m]
        count = np.int64(states.starts[member + 1]) - np.int64(states.starts[member])
        cliques.digits[m], others = others % count, others // count  # type: ignore[assignment]


@subroutine
def _place(cliques: Cliques, j: int, factor: int) -> int:
    place = cliques.factors[factor, 0]
    for m in range(1, cliques.member_starts[j + 1] - cliques.member_starts[j]):
        place += cliques.digits[m] * cliques.factors[factor, 1 + m]
    return place


@subroutine
def _eliminate(tables: Tables, cliques: Cliques, states: States, totals: Array, sums: bool) -> None:
    """Add the log of each block's weighted sum to ``totals``.

    Unless it ``sums``, it maximises, and leaves each chance as a log over the largest.
    """
    for j in range(cliques.blocks.size):
        log_weights = states.log_weights[states.starts[j] : states.starts[j + 1]]
        count, first = log_weights.size, cliques.chance_starts[j]
        for others in range((cliques.chance_starts[j + 1] - first) // count):
            chances = cliques.chances[first + others * count :]
            _decode(cliques, states, j, others)
            for k in range(count):
                chances[k] = log_weights[k]
            for factor in range(cliques.factor_starts[j], cliques.factor_starts[j + 1]):
                table, stride = (
                    tables.values[_place(cliques, j, factor) :],
                    cliques.factors[factor, 1],
                )
                for k in range(count):
                    chances[k] += table[np.uint64(k * stride)]
            largest, total = -1e300, 0.0
            for k in range(count):
                largest = max(largest, chances[k])
            if not sums:
                for k in range(count):
                    chances[k] -= largest
                tables.values[cliques.messages[j] + others] = (
                    largest if largest > -1e300 else -np.inf
                )
                continue
            for k in range(count):
                chances[k] = any_exp(chances[k] - largest)
            for k in range(count):
                total += chances[k]
            for k in range(count if total else 0):
                chances[k] /= total
            tables.values[cliques.messages[j] + others] = largest + any_log(total)
        if cliques.member_starts[j + 1] - cliques.member_starts[j] == 1:
            totals[cliques.blocks[j]] += tables.values[cliques.messages[j]]


@subroutine
def _maximise_back(cliques: Cliques, states: States) -> None:
    """Fill in the max-marginals, after an elimination that maximised."""
    for q in range(cliques.messages[0], cliques.masses.size):
        cliques.masses[q] = -np.inf
    for j in range(cliques.blocks.size - 1, -1, -1):
        best = states.max_marginals[states.starts[j] : states.starts[j + 1]]
        count, first = best.size, cliques.chance_starts[j]
        is_root = cliques.member_starts[j + 1] - cliques.member_starts[j] == 1
        for k in range(count):
            best[k] = -np.inf
        for others in range((cliques.chance_starts[j + 1] - first) // count):
            mass = 0.0 if is_root else cliques.masses[cliques.messages[j] + others]
            chances = cliques.chances[first + others * count :]
            _decode(cliques, states, j, others)
            for k in range(count):
                best[k] = max(best[k], mass + chances[k])
            for factor in range(cliques.factor_starts[j], cliques.factor_starts[j + 1]):
                if cliques.factors[factor, 0] >= cliques.messages[0]:
                    masses = cliques.masses[_place(cliques, j, factor) :]
                    stride = cliques.factors[factor, 1]
                    for k in range(count):
                        masses[k * stride] = max(masses[k * stride], mass + chances[k])


@subroutine
def _lay_out(states: States, windows: Windows, key: Any, counter: int, is_random: bool) -> None:
    """Put each window's states in place, then those of its upper and its lower tail."""
    for w in range(windows.places.size):
        values, log_weights = (
            states.values[windows.places[w] :],
            states.log_weights[windows.places[w] :],
        )
        first, stride = windows.first[w], windows.stride[w]
        shift = np.floor(stride * uniform(key, counter + 3 * w)) if is_random else 0.0
        for k in range(WINDOW):
            values[k], log_weights[k] = first + k * stride + shift, any_log(stride)
        for side in range(2):
            # The chance of going at least j further is reach / (reach + j).
            reach = 2 * stride
            further = np.floor(reach / uniform(key, counter + 3 * w + 1 + side) - reach)
            values[WINDOW + side] = (
                first - 1 - further if side else first + WINDOW * stride + further
            )
            weight = (reach + further) * (reach + further + 1) / reach
            log_weights[WINDOW + side] = any_log(weight) if is_random else -np.inf
        for k in range(WINDOW + 2):
            if log_weights[k] == -np.inf or not windows.low[w] <= values[k] <= windows.high[w]:
                values[k], log_weights[k] = first, -np.inf


@subroutine
def _move_windows(states: States, windows: Windows) -> bool:
    """Widen each window whose edge has mass, narrow one that is too coarse; say if any moved."""
    moved = False
    for w in range(windows.places.size):
        heights = states.max_marginals[windows.places[w] :]
        low, high, first, stride = (
            windows.low[w],
            windows.high[w],
            windows.first[w],
            windows.stride[w],
        )
        largest, left, right = -np.inf, WINDOW, -1
        for k in range(WINDOW):
            largest = max(largest, heights[k])
        for k in range(WINDOW):
            height = heights[k]
            if windows.is_searched[w] and stride > 1 and 0 < k < WINDOW - 1:
                # Between the states, a peak may rise as far again as it does from its neighbours.
                before, after = heights[k - 1], heights[k + 1]
                if height > max(before, after) and min(before, after) > -np.inf:
                    height += height - min(before, after)
            if height >= largest + _NEGLIGIBLE:
                left, right = min(left, k), k
        span = WINDOW * stride
        begin, end = first + (left - 1) * stride + 1, first + (right + 1) * stride - 1
        is_open = (left == 0 and first > low) or (right == WINDOW - 1 and end < high)
        if high < low or (not is_open and (stride == 1 or right - left >= WINDOW // 3)):
            continue
        owner, best, rise = windows.owners[w], -np.inf, 0.0
        for k in range(states.starts[owner], states.starts[owner + 1]):
            best = max(best, states.max_marginals[k])
        for k in range(1, WINDOW):
            if max(heights[k - 1], heights[k]) == largest:
                rise = max(rise, abs(heights[k] - heights[k - 1]))
        is_rising = (heights[0] == largest and first > low) or (
            heights[WINDOW - 1] == largest and end < high
        )
        if largest + rise < best + _HOPELESS and not is_rising:
            continue
        # A density that is still rising at the edge has far to go.
        if left == 0:
            begin -= span * (3 if heights[0] == largest else 0.25)
        if right == WINDOW - 1:
            end += span * (3 if heights[WINDOW - 1] == largest else 0.25)
        begin, end = max(np.floor(begin), low), min(np.ceil(end), high)
        stride = max(min(np.ceil((end - begin + 1) / WINDOW), np.floor(FARTHEST / WINDOW)), 1.0)
        begin = max(begin - np.floor((WINDOW * stride - (end - begin + 1)) / 2), low)
        moved |= begin != first or stride != windows.stride[w]
        windows.first[w], windows.stride[w] = begin, stride
    return moved


@subroutine
def _pick(cliques: Cliques, states: States, results: Results, key: Any, counter: int) -> None:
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
    results: Results, key: Any, n: int,
) -> None:  # fmt: skip
    """Move the windows; fill in each block's log of the mean of ``n`` estimates, and a draw."""
    totals, latest = results.log_estimates, results.latest
    run(machine, SETUP, 0, 1)
    for b in range(totals.size):
        totals[b] = -np.inf
    rounds, done, counter = _MOST_ROUNDS if windows.places.size else 0, 0, np.int64(0)
    while done < n:
        _lay_out(states, windows, key, counter, rounds == 0)
        counter += 3 * windows.places.size
        for b in range(totals.size):
            latest[b] = machine.memory[tables.constants + b] - math.log(n)
        _tabulate(machine, tables, states)
        _eliminate(tables, cliques, states, latest, rounds == 0)
        if rounds:  # still placing the windows, which no random number may influence
            for b in range(totals.size):
                results.is_placed[b] = latest[b] > -np.inf
            _maximise_back(cliques, states)
            rounds = rounds - 1 if _move_windows(states, windows) else 0
            continue
        for b in range(totals.size):
            estimate = latest[b] if latest[b] < np.inf else -np.inf
            if estimate > -np.inf:
                totals[b] = max(totals[b], estimate) + math.log1p(
                    any_exp(-abs(totals[b] - estimate))
                )
            results.is_taken[b] = (
                done == 0 or any_log(uniform(key, counter + b)) < estimate - totals[b]
            )
        _pick(cliques, states, results, key, counter + totals.size)
        counter, done = counter + totals.size + results.picked.size, done + 1

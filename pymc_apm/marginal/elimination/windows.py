"""Laying out the states of the windows, and moving the windows to where the mass is."""

import math

import numpy as np

from pymc_apm.marginal.elimination.records import States, Windows
from pymc_apm.marginal.elimination.states import WINDOW
from pymc_apm.model.support import FARTHEST
from pymc_apm.numerics.kernels import subroutine
from pymc_apm.numerics.vector_math import any_log, uniform

_NEGLIGIBLE = math.log(1e-4)  # beside a window's best state
_HOPELESS = -30.0  # beside a value's best state


@subroutine
def lay_out(states: States, windows: Windows, key: np.uint64, counter: int) -> None:
    """Put each window's states in place, then those of its upper and its lower tail.

    With a negative ``counter`` nothing is random: there is no shift, and there are no tails.
    """
    is_random = counter >= 0
    for w in range(windows.places.size):
        values = states.values[windows.places[w] :]
        log_weights = states.log_weights[windows.places[w] :]
        first, stride = windows.first[w], windows.stride[w]
        shift = np.floor(stride * uniform(key, counter + 3 * w)) if is_random else 0.0
        for k in range(WINDOW):
            values[k], log_weights[k] = first + k * stride + shift, any_log(stride)
        for side in range(2):
            # The chance of going at least j further is reach / (reach + j).
            reach = 2 * stride
            further = np.floor(reach / uniform(key, counter + 3 * w + 1 + side) - reach)
            state = first - 1 - further if side else first + WINDOW * stride + further
            values[WINDOW + side] = state
            weight = (reach + further) * (reach + further + 1) / reach
            log_weights[WINDOW + side] = any_log(weight) if is_random else -np.inf
        for k in range(WINDOW + 2):
            if log_weights[k] == -np.inf or not windows.low[w] <= values[k] <= windows.high[w]:
                values[k], log_weights[k] = first, -np.inf


@subroutine
def move_windows(states: States, windows: Windows, tolerated: float) -> bool:
    """Widen each window whose edge has mass, narrow one that is too coarse; say if any moved.

    An edge may have a log mass of ``tolerated`` beside the best state, unless it is searched.
    """
    moved = False
    for w in range(windows.places.size):
        heights = states.heights[windows.places[w] :]
        low, high = windows.low[w], windows.high[w]
        first, stride = windows.first[w], windows.stride[w]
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
        least = largest + (_NEGLIGIBLE if windows.is_searched[w] else tolerated)
        is_open = heights[0] >= least and first > low
        is_open |= heights[WINDOW - 1] >= least and end < high
        if high < low or (not is_open and (stride == 1 or right - left >= WINDOW // 3)):
            continue
        owner, best, rise = windows.owners[w], -np.inf, 0.0
        for k in range(states.starts[owner], states.starts[owner + 1]):
            best = max(best, states.heights[k])
        for k in range(1, WINDOW):
            if max(heights[k - 1], heights[k]) == largest:
                rise = max(rise, abs(heights[k] - heights[k - 1]))
        is_rising = heights[0] == largest and first > low
        is_rising |= heights[WINDOW - 1] == largest and end < high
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

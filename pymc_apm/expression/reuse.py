"""Letting the intermediate results of a program share memory, so that they stay in the cache.

A result that no later instruction reads gives its place to the next one of the same length.
"""

from collections import defaultdict

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.interpreter import (
    COLUMNS_TIMES,
    GATHER,
    LOOKUP,
    ROWS_TIMES,
    SCATTER,
)


def with_memory_reused(
    code: Array, starts: Array, results: dict[int, int], wanted: list[int]
) -> Array:
    """Return the same programs at fewer addresses.

    ``results`` gives the length of each by its address. One keeps its place if two programs read
    it, or if it holds an address that is ``wanted`` from outside.
    """
    if not results:
        return code
    firsts, lengths = np.array(sorted(results.items())).T

    def result_at(addresses: Array) -> Array:
        found = np.searchsorted(firsts, addresses, "right") - 1
        return np.where((found >= 0) & (addresses < firsts[found] + lengths[found]), found, -1)

    owners, ops = result_at(code[:, 1:5]), code[:, 0]
    owners[np.isin(ops, [GATHER, SCATTER]), 2] = -1  # these operands are no addresses
    owners[np.isin(ops, [LOOKUP, COLUMNS_TIMES, ROWS_TIMES]), 3] = -1
    lines, columns = np.nonzero(owners >= 0)
    used = owners[lines, columns]
    born, dead = np.full(firsts.size, len(code)), np.full(firsts.size, -1)
    np.minimum.at(born, used, lines)
    np.maximum.at(dead, used, lines)
    is_local = np.searchsorted(starts, born, "right") == np.searchsorted(starts, dead, "right")
    kept = result_at(np.array(wanted, np.int64))
    is_local[kept[kept >= 0]] = False

    # A place is free only after its last reader: an overlap would stop the loop from vectorising.
    local = np.flatnonzero(is_local & (dead >= 0)).tolist()
    events = [(born[k], False, k) for k in local] + [(dead[k], True, k) for k in local]
    homes, free = firsts.copy(), defaultdict[int, list[int]](list)
    for _, is_release, k in sorted(events):
        if is_release:
            free[lengths[k]].append(homes[k])
        elif free[lengths[k]]:
            homes[k] = free[lengths[k]].pop()
    code = code.copy()
    code[lines, columns + 1] += (homes - firsts)[used]
    return code

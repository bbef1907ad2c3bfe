"""Calling kernels without Numba's dispatcher."""

import pickle

import numba
import numpy as np

from pymc_apm.numerics.caching import Shortcuts


@numba.njit
def scaled_sum(pair, factor):
    return factor * (pair[0].sum() + pair[1].sum())


def test_a_shortcut_follows_new_values_and_is_found_again_after_pickling():
    call = Shortcuts()
    assert call(scaled_sum, (np.ones(2), np.arange(3)), 2.0) == 10
    assert call(scaled_sum, (np.ones(5), np.arange(2)), 0.5) == 3
    copy = pickle.loads(pickle.dumps(call))
    assert not copy  # an address is of no use in another process
    assert copy(scaled_sum, (np.ones(1), np.arange(4)), 1.0) == 7

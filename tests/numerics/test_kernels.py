"""Kernels get their arguments whole, and Python's exceptions pass through them."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest

from pymc_apm.numerics import steps
from pymc_apm.numerics.kernels import Calls, Routine, field_of, kernel, new_record


class Parts(NamedTuple):
    table: np.ndarray
    numbers: tuple
    record: object


@kernel
def total(parts, is_doubled, out) -> None:
    out[0] = parts.numbers[0] + parts.numbers[1] + parts.record.count
    for i in range(parts.table.shape[0]):
        out[0] += (i + 1) * parts.table[i, 1]
    if is_doubled:
        out[0] *= 2


def test_arguments_of_every_kind_and_layout_arrive():
    record, out, call = new_record(np.dtype([("count", np.int64)])), np.zeros(1), Calls()
    record.count, table = 100, np.arange(12.0).reshape(3, 4)
    for array in (table, table.T, table[::2, 1:], table.astype(np.uint32)):
        for is_doubled in (False, True):
            call(total, Parts(array, (0.5, 7), record), is_doubled, out)
            expected = 107.5 + np.arange(1, len(array) + 1) @ array[:, 1]
            assert out[0] == (2 * expected if is_doubled else expected)


def test_an_array_without_axes_is_read_at_each_call():
    record, ran = new_record(np.dtype([("x", float)])), []
    check = Routine(steps.require_between, 0.0, field_of(record, "x"), 1.0)
    shortcut = steps.Shortcut(lambda: [check], lambda: ran.append(float(record.x)))
    for record.x in (0.5, 2.0, 0.1, np.nan):
        shortcut()
    np.testing.assert_equal(ran, [2.0, np.nan])


@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt])
def test_an_exception_passes_through_a_kernel(kind):
    def fail():
        raise kind("from Python")

    with pytest.raises(kind, match="from Python"):
        steps.Shortcut(list, fail)()


def test_a_routine_refuses_to_take_its_addresses_to_another_process():
    with pytest.raises(TypeError, match="one process"):
        pickle.dumps(Routine(steps.copy, np.ones(2), np.zeros(2)))


def test_calls_follow_new_arguments_and_start_afresh_after_pickling():
    call, out = Calls(), np.zeros(2)
    for value in (1.0, 2.0):
        call(steps.add, np.full(2, value), out)
    copy = pickle.loads(pickle.dumps(call))
    assert not copy  # an address is of no use in another process
    copy(steps.add, np.ones(2), out)
    assert out.tolist() == [4, 4]

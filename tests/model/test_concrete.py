"""Evaluating a graph without compiling it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytensor
import pytensor.tensor as pt
from pytensor.graph.op import Op

from pymc_apm.model.concrete import GraphValues


class Calling(Op):
    itypes = otypes = (pt.dscalar,)

    def __init__(self, function):
        self.function = function

    def perform(self, node, inputs, outputs):
        self.function()
        outputs[0][0] = inputs[0]


def test_two_threads_leave_the_mode_and_the_warning_filters_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    x = pt.dscalar()
    # Unless they take turns, the first to come is the first to leave.
    first = Calling(lambda: (first_in.set(), second_in.wait(0.5)))(x)
    second = Calling(lambda: (second_in.set(), first_out.wait(0.5)))(x)
    with pytensor.config.change_flags(mode=pytensor.config.mode), warnings.catch_warnings():
        before = pytensor.config.mode, list(warnings.filters)
        with ThreadPoolExecutor(1) as pool:
            later = pool.submit(lambda: first_in.wait() and GraphValues({x: 2.0})[second])
            assert GraphValues({x: 1.0})[first] == 1
            first_out.set()
            assert later.result() == 2
        assert (pytensor.config.mode, warnings.filters) == before

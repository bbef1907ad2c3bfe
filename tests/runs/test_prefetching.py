"""The guesses at a chain's coming estimates."""

import itertools

import numpy as np
import pytest

from pymc_apm import APM
from pymc_apm.mcmc.proposal import FIT
from pymc_apm.runs.prefetching import Guesser
from pymc_apm.step.core import core_of
from tests.helpers import noisy, theta_model


@pytest.fixture
def chain():
    core = core_of(APM(estimator=noisy(), model=theta_model()))
    point = core.model.initial_point()
    chain = core.new_chain(point)
    chain.start(core.target.flatten(point), [1, 2, 3, 4])
    while chain.warmup.phase.name != "windows" or not chain.warmup.phase.window.count:
        chain.draw()
    return chain


def coming_moves(sampler):
    moves = sampler.tuning.proposal.draw_moves(sampler.stream.generator(sampler.progress.block))
    return moves.table[sampler.progress.cursor :]


def guesses(sampler, depth, look_up=lambda position, seed: None):
    return (seed for _, seed in Guesser()(sampler, depth, look_up))


def test_guesses_end_with_the_window_and_go_on_after_warm_up(chain):
    sampler, window = chain.sampler, chain.warmup.phase.window
    left = window.length - window.count
    in_window = set(coming_moves(sampler)[:left]["seed"].tolist())
    found = set(guesses(sampler, 1000))
    assert len(found) > left / 2
    assert found <= in_window
    chain.stop_tuning()
    chain.draw()
    assert len(set(guesses(sampler, 1000))) > 2 * window.length


def test_sure_guesses_come_first_and_in_order(chain):
    moves = coming_moves(chain.sampler)[:60]
    sure = [move.seed for move in moves if move.kind == FIT]
    found = list(guesses(chain.sampler, 60))
    assert [seed for seed in found if seed in sure][:30] == sure[:30]
    walks = [seed for seed in found if seed not in sure]
    order = moves["seed"].tolist()
    assert np.mean([found.index(seed) - order.index(seed) for seed in walks]) > 0


def test_a_few_guesses_take_few_look_ups(chain):
    asked = []
    first = guesses(chain.sampler, 1000, lambda position, seed: asked.append(seed))
    assert len(list(itertools.islice(first, 5))) == 5
    assert len(asked) < 20

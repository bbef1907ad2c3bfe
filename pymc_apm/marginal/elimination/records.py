"""The records that the kernels work from. Values are numbered in the order of elimination."""

from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array

#: Terms that share a program. It reads the arguments from ``first`` up to ``last``, and writes at
#: ``output``; the results for each combination of their states are kept from ``table`` on. Those
#: that are ``fixed`` do not depend on θ. One run of the program covers the ``rows`` for each of a
#: ``batch`` of combinations: row first, then combination.
_FIELDS = ("program", "rows", "first", "last", "output", "table", "combinations", "fixed", "batch")
FAMILY = np.dtype([(name, np.int64) for name in _FIELDS])
#: Where a program reads one of its latent values, where their numbers are, their most states, and
#: where those states are held: state first, then row, and after the rows whether any has changed.
ARGUMENT = np.dtype([(name, np.int64) for name in ("address", "latents", "radix", "held")])


class Tables(NamedTuple):
    """Each term is tabulated over the states of its latent values: row first, then combination."""

    families: Array
    arguments: Array
    latents: Array
    held: Array  # the states that the tables were last made for
    values: Array  # the terms' tables, then the messages
    constants: int  # the address of each block's terms without latent values


class Cliques(NamedTuple):
    """Eliminating value j joins its ``members``, j first, and leaves a message on the others."""

    member_starts: Array
    members: Array
    factor_starts: Array
    shared_starts: Array  # of the factors that read other members too, which come last
    factors: Array  # rows of (place in the tables, the stride of each member)
    messages: Array  # each one's place in the tables
    chance_starts: Array
    chances: Array  # of each state of j, given the other members
    masses: Array  # marginals or max-marginals, laid out like the tables
    digits: Array
    blocks: Array


class States(NamedTuple):
    """The states of value j are those from ``starts[j]``."""

    starts: Array
    values: Array
    log_weights: Array
    heights: Array  # the log of the marginal or max-marginal of each
    scratch: Array  # room for a number for each state of one value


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
    latest: Array  # the log of the latest of the estimates that are averaged
    is_taken: Array  # whether the draw comes from that one
    states: Array  # by value: the number of the state that is drawn
    is_placed: Array  # by block: whether the windows came to rest on any possible states
    picked: Array

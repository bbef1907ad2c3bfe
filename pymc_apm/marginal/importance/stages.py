"""When each latent value is drawn, each term is weighed, and each block may be resampled."""

from typing import NamedTuple

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.expression.algebra import ranges
from pymc_apm.marginal.laplace.approximation import Laplace
from pymc_apm.marginal.laplace.tables import as_index


class Stages(NamedTuple):
    """An *event* is a chance to resample one block at the end of one stage."""

    bounds: Array  # stage s has the latent values from bounds[s + 1] up to bounds[s]
    term_starts: Array  # by family and stage
    event_starts: Array  # by stage
    event_blocks: Array
    live_starts: Array  # by event
    live: Array  # the latent values that later stages still read
    holders: Array  # for each latent value, the first event after its last use, or -1
    firsts: Array  # for each block, the latent value drawn first


def stages_of(laplace: Laplace) -> Stages:
    """Weigh each term in the stage that draws its last latent value."""
    terms, pattern = laplace.terms, laplace.order.pattern
    stages, blocks, size = laplace.order.stages, laplace.order.blocks, laplace.order.blocks.size
    count, block_count, last_use = stages.max() + 1, blocks.max() + 1, stages.copy()
    np.maximum.at(last_use, pattern.rows, stages[pattern.columns])
    term_starts = np.zeros((terms.curved, count + 1), np.int64)
    for number, (first_term, first, rows, width, *_) in enumerate(terms.families[: terms.curved]):
        term_stages = stages[terms.leads[first_term : first_term + rows]]
        term_starts[number] = np.searchsorted(term_stages, np.arange(count + 1))
        entries = slice(terms.entry_starts[first], terms.entry_starts[first + width * rows])
        readers = (terms.entry_predictors[entries] - first) % rows
        np.maximum.at(last_use, terms.entry_latents[entries], term_stages[readers])

    # Every stage but a block's last ends in an event.
    events = np.unique((stages - 1)[stages > 0] * block_count + blocks[stages > 0])
    spans = last_use - stages
    live = np.repeat(np.arange(size), spans)
    during = np.searchsorted(events, ranges(stages, spans) * block_count + blocks[live])
    if (update := laplace.gaussian.update).v.size:  # its running sum goes with each particle
        block = blocks[terms.entry_latents[terms.entry_starts[update.predictor]]]
        block_events = np.flatnonzero(events % block_count == block)
        live, during = np.r_[live, np.full(block_events.size, size)], np.r_[during, block_events]
    wanted = last_use * block_count + blocks
    firsts = np.zeros(block_count, int)
    np.maximum.at(firsts, blocks, np.arange(size))
    return Stages(
        bounds=size - np.searchsorted(stages[::-1], np.arange(count + 1)),
        term_starts=term_starts,
        event_starts=np.searchsorted(events // block_count, np.arange(count + 1)),
        event_blocks=as_index(events % block_count),
        live_starts=np.searchsorted(np.sort(during), np.arange(events.size + 1)),
        live=as_index(live[np.argsort(during, kind="stable")]),
        holders=np.where(np.isin(wanted, events), np.searchsorted(events, wanted), -1),
        firsts=as_index(firsts),
    )

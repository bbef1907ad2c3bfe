"""The share of the time to an ESS of 400 that goes to the routes that lose the race.

Name the models, as in docs/benchmarks.md. POSTERIORDB must name the folder of the outside data.
"""

import collections
import sys
import time
from unittest import mock

import ours

from examples.benchmarks import tables
from pymc_apm.step.route import Route


def share_of_losers(name):
    seconds, advance, winners = collections.Counter(), Route.advance, []

    def timed(route, allowance):
        started = time.process_time()
        try:
            return advance(route, allowance)
        finally:
            seconds[route] += time.process_time() - started

    def announced(race, winner):
        winners.append(winner)
        return ""

    with (
        mock.patch.object(Route, "advance", timed),
        mock.patch("pymc_apm.step.choice._Race.announcement", announced),
    ):
        figures = tables.digest(("ours", "fit", name), ours.fit(1, name))
    del seconds[winners[0]]
    return seconds.total() / figures["seconds"]


if __name__ == "__main__":
    for model in sys.argv[1:] or [*tables.OUTSIDE, *tables.DISCRETE, *tables.OWN, *tables.HARD]:
        print(f"{model}: {share_of_losers(model):.0%}", flush=True)

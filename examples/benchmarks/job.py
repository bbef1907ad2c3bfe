"""What every benchmark script shares. The peers run it too, so it needs only NumPy."""

import json
import sys
import time
from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "data"
# The volatility model's posterior mean, where one filter pass is timed.
VOLATILITY_MEAN = {"mu": -1.69, "rho": 0.66, "sigma": 0.44}


def returns():
    rates = np.loadtxt(DATA / "gbp_usd.csv", delimiter=",", skiprows=1, usecols=1)
    return 100 * np.diff(np.log(rates))


def timed(function):
    started = time.perf_counter()
    result = function()
    return result, time.perf_counter() - started


def median_seconds(function, count):
    function()
    return float(np.median([timed(function)[1] for _ in range(count)]))


def serve(jobs):
    """Run the job named on the command line, and write its figures as JSON."""
    name, seed, output, *variant = sys.argv[1:]
    figures = jobs[name](int(seed), *variant)
    Path(output).write_text(json.dumps(figures, default=lambda array: np.asarray(array).tolist()))

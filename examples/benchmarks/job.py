"""What every benchmark script shares. The peers run it too, so it needs only NumPy."""

import json
import sys
import time
from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "data"
# The volatility model's posterior mean, where one filter pass is timed.
VOLATILITY_MEAN = {"mu": -1.69, "rho": 0.66, "sigma": 0.44}
# Reports like those of the SEIR example's first town, and its true values.
REPORTS = [18, 21, 49, 122, 219, 562, 456, 786, 1000, 1230, 577, 730]
SEIR = {"r0": 2.0, "people": 20_000, "reported": 0.4}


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


def poisson_series(length):
    """A stationary AR(1) log rate under Poisson counts."""
    import pymc as pm

    rng, x = np.random.default_rng(length), np.zeros(length)
    for t in range(1, length):
        x[t] = 0.9 * x[t - 1] + 0.3 * rng.normal()
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu", 0, 2), pm.Beta("rho", 9, 1), pm.HalfNormal("sigma")
        first = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - rho**2))
        state = pm.AR("x", rho=[rho], sigma=sigma, init_dist=first, ar_order=1, shape=length)
        pm.Poisson("y", pm.math.exp(mu + state), observed=rng.poisson(np.exp(1 + x)))
    return model, ["x"]


def ordinary(name):
    """Return a model as its users write it, and the names of its parameters."""
    sys.path.insert(0, str(DATA.parents[1]))
    from examples import ordinary_models

    model, latent = (
        poisson_series(int(name)) if name.isdigit() else getattr(ordinary_models, name)()
    )
    return model, [rv.name for rv in model.free_RVs if rv.name not in latent]

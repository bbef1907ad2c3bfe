"""Filters that draw counts, whose stored runs every later version must repeat.

Running this file under the second release wrote its results into the given folder.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_apm

FOLDER = Path(__file__).parent / "filters-2"
SEEN = np.array([21.0, 18, 25, 22])
OPTIONS = {"tune": 40, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}


def initial(params, n, rng):
    return rng.poisson(20.0, n)


def transition(params, t, x, rng):
    arrivals = rng.poisson(rng.gamma(4.0, params["rate"] / 4, x.size))
    return rng.binomial(x, 0.6) + arrivals + rng.negative_binomial(2, 0.7, x.size)


def by_hand(params, t, x, y):
    return -((y - x) ** 2) / 18


def by_scipy(params, t, x, y):
    return stats.norm.logpdf(y, x, 3.0)


def frozen(params, t, x, y):
    """That release could not compile this."""
    return stats.norm(x, 3.0).logpdf(y)


def step_for(name, seen=SEEN):
    functions = {"initial": initial, "transition": transition}
    functions["log_observation"] = {"strict": by_hand, "panel": by_scipy, "numpy": frozen}[name]
    with pm.Model():
        pm.Gamma("rate", 8, 1)
        units = [pymc_apm.ParticleFilter(**functions, observed=own) for own in (seen, seen[:2])]
        estimator = pymc_apm.Panel(dict(enumerate(units))) if name == "panel" else units[0]
        return pymc_apm.PM(estimator=estimator, n_particles=30, steps_per_draw=2)


if __name__ == "__main__":
    for name in ("strict", "panel", "numpy"):
        folder = Path(sys.argv[1])
        checkpoint = folder / name if name == "strict" else None
        idata = pymc_apm.sample(12, step=step_for(name), checkpoint=checkpoint, **OPTIONS)
        idata.to_netcdf(folder / f"{name}.nc")
        paths = pymc_apm.sample_latent(idata, step_for(name), 1)
        np.savetxt(folder / f"{name}.txt", paths.values.reshape(12, -1), "%g")

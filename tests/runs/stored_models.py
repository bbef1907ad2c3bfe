"""Runs of ordinary PyMC models, whose stored checkpoints and results every later version must open.

Running this file under a release writes that release's files into the given folder.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_apm

OPTIONS = {"tune": 150, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
DRAWS = 100
COUNTS = np.array([[3, 5, 2], [0, 1, 0], [7, 2, 9], [4, 4, 1], [12, 8, 15], [1, 0, 2]])
DOSE = np.array([-1.0, 0.0, 1.0])


def mixed(dose=DOSE):
    with pm.Model():
        u = pm.Normal("u", pm.Normal("level"), pm.HalfNormal("sd"), shape=6)
        pm.Poisson("y", pm.math.exp(u[:, None] + 0.2 * dose), observed=COUNTS)
        return pymc_apm.APM()


def walks(dose=DOSE):
    """Integrated in other coordinates than the model's own."""
    with pm.Model():
        steps = pm.HalfNormal("sd") * pm.Normal("u", shape=(3, 6))
        rate = pm.math.exp(pm.Normal("level") + steps.cumsum(axis=1) + 0.2 * dose[:, None])
        pm.Poisson("y", rate, observed=COUNTS.T)
        return pymc_apm.APM(marginalize="u")


def counts(dose=DOSE):
    with pm.Model():
        rate = 40 * pm.math.exp(pm.Normal("level"))
        u = pm.Poisson("u", rate, shape=6, initval=np.full(6, 40))
        pm.Binomial("y", u[:, None], 0.1 + 0.02 * dose, observed=COUNTS)
        return pymc_apm.APM()


STEPS = {make.__name__: make for make in (mixed, walks, counts)}

if __name__ == "__main__":
    for name, make in STEPS.items():
        folder = Path(sys.argv[1]) / name
        idata = pymc_apm.sample(DRAWS, step=make(), checkpoint=folder, **OPTIONS)
        idata.to_netcdf(folder / "result.nc")
        (folder / "lock").unlink(missing_ok=True)

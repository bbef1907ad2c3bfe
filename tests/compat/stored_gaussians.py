"""Runs of models on which a Gaussian proposal alone misses mass, as version 0.3.0 stored them.

Running this file under that release writes them into the given folder.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_apm

OPTIONS = {"tune": 150, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
DRAWS = 200
Y = np.random.default_rng(0).normal(0, 1.2, 24)


def separated(shift=0.0):
    with pm.Model():
        u = pm.Normal("u", 0, pm.LogNormal("s", 1, 1.5), shape=24)
        pm.Binomial("y", 4, logit_p=u + 20 * shift, observed=np.repeat([0, 4], 12))
        return pymc_apm.APM()


def narrow_modes(shift=0.0):
    with pm.Model():
        w, u = pm.Beta("s", 2, 2), pm.Normal("u", shift, shape=(24, 1))
        pm.NormalMixture("y", pt.stack([1 - w, w]), u * [1, 0] + shift, [0.02, 1.5], observed=Y)
        return pymc_apm.APM(max_particles=32)


STEPS = {make.__name__: make for make in (separated, narrow_modes)}

if __name__ == "__main__":
    for name, make in STEPS.items():
        folder = Path(sys.argv[1]) / name
        idata = pymc_apm.sample(DRAWS, step=make(), checkpoint=folder, **OPTIONS)
        idata.to_netcdf(folder / "result.nc")
        (folder / "lock").unlink(missing_ok=True)

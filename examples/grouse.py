"""Ticks on red grouse chicks, which are nested in broods, which are nested in locations."""

import arviz as az
import pymc as pm
from ordinary_models import grouse

from pymc_apm import APM

if __name__ == "__main__":
    model, _ = grouse()  # an ordinary PyMC model, with 584 random effects
    with model:
        idata = pm.sample(step=APM(), random_seed=1)
    print(az.summary(idata, var_names=["beta", "sd"]))

"""The runs behind the stored netCDF results, whose estimates every later version must repeat.

Running this file under a release writes that release's results into the given folder.
"""

import sys
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

from pymc_apm import APM, PM, ParticleFilter, RandomEffects

FOLDER = Path(__file__).parent / "release-0.1"
COUNTS = np.array([3, 5, 0, 1, 7, 2])
# Written out, as a simulation of a chaotic series gives other counts on another processor.
RICKER = """
171 0 0 1 25 103 0 14 126 0 0 20 61 6 101 0 6 131 0 1 32 88 0 24 131 0 0 15 131 0 0 17 134 0 0 23
84 1 42 43 18 213 0 0 0 1 57 15 257 0 0 0 0 0 13 179 0 0 0 9 144 0 0 7 173 0 0 1 49 8 164 0 0 2
101 0 4 169 0 0 1 44 22 80 1 42 33 78 1 74 2 112 0 2 81 1 59 6 98 0
"""


def ricker():
    """Chaotic: the last bit of a parameter changes the estimate."""

    def log_observation(params, t, x, y):
        return y * np.log(params["phi"] * x + 1e-9) - params["phi"] * x

    def transition(params, t, x, rng):
        return x * np.exp(params["log_r"] - x + params["sd"] * rng.standard_normal(x.size))

    with pm.Model():
        pm.Uniform("log_r", 3, 5)
        pm.Uniform("sd", 0, 1)
        pm.Uniform("phi", 4, 20)
        estimator = ParticleFilter(
            initial=lambda params, n, rng: np.exp(rng.normal(2, 0.5, n)),
            transition=transition,
            log_observation=log_observation,
            observed=np.array(RICKER.split(), float),
            compile=True,
        )
        return PM(estimator=estimator, n_particles=300, steps_per_draw=3)


def effects():
    with pm.Model():
        parameters = {
            "eta": pm.Normal("a"),
            "sd": pm.HalfNormal("sd"),
            "alpha": pm.Gamma("k", 4, 1),
        }
        data = {"groups": [0, 0, 1, 2, 3, 3], "observed": COUNTS}
        return APM(estimator=RandomEffects("negative_binomial", **parameters, **data))


def with_scipy():
    """Release 0.1 could not compile this filter, and ran it in NumPy."""
    with pm.Model():
        pm.HalfNormal("sd")
        estimator = ParticleFilter(
            initial=lambda params, n, rng: rng.normal(1, 1, n),
            transition=lambda params, t, x, rng: rng.normal(x, params["sd"]),
            log_observation=lambda params, t, x, y: stats.poisson.logpmf(y, np.exp(x)),
            observed=COUNTS,
        )
        return APM(estimator=estimator)


STEPS = {make.__name__: make for make in (ricker, effects, with_scipy)}

if __name__ == "__main__":
    for name, make in STEPS.items():
        step = make()
        model = step.__getnewargs_ex__()[1]["model"]
        idata = pm.sample(30, tune=300, chains=1, step=step, model=model, random_seed=1)
        idata.to_netcdf(Path(sys.argv[1]) / f"{name}.nc")

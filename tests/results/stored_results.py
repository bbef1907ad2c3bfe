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


def ricker():
    """Chaotic: the last bit of a parameter changes the estimate."""
    rng, size, counts = np.random.default_rng(0), 1.0, []
    for _ in range(100):
        size = 44.7 * size * np.exp(rng.normal(-size, 0.3))
        counts.append(np.round(10 * size))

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
            observed=counts,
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

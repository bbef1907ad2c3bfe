"""The paper's real-data study: the three-step method and Algorithm 1."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples import models
from examples.paper.study import Study, main
from pymc_apm import RandomWalk

# The paper's starting point and proposal covariance, from its Appendix E.
START = {
    "beta": np.array([-2.788, -0.035, 0.56, -0.614, -0.173, -0.461, -0.052, 0.192]),
    "tau": 0.944,
}
COVARIANCE = 1e-4 * np.array(
    [
        [530, 3, -211, 149, 103, -251, -9, -343, -384],
        [3, 1, -4, 0, 1, 1, 1, -3, -3],
        [-211, -4, 2570, -103, -65, 112, 0, -94, -119],
        [149, 0, -103, 318, 70, 1, 3, 50, -33],
        [103, 1, -65, 70, 321, -6, 4, -5, 0],
        [-251, 1, 112, 1, -6, 761, 2, -15, -75],
        [-9, 1, 0, 3, 4, 2, 8, 71, -11],
        [-343, -3, -94, 50, -5, -15, 71, 2169, 64],
        [-384, -3, -119, -33, 0, -75, -11, 64, 1348],
    ]
)
WALK = RandomWalk(cov=COVARIANCE, scale=2.2)


def norms(draws):
    return {
        "norm of the mean": np.linalg.norm(draws.mean(axis=0)),
        "norm of the covariance": np.linalg.norm(np.cov(draws, rowvar=False)),
    }


if __name__ == "__main__":
    model, estimator = models.respiratory(importance="paper", default_transform=None)
    study = Study(
        "respiratory",
        model,
        estimator,
        start=START,
        walk=WALK,
        first_particles=10,
        # The paper searches from 10, but the noise there is already below the target.
        bounds=(1, 100),
        target_sigma=1.44,
        burn_in=0.4,
        describe=norms,
    )
    main(study, __doc__)

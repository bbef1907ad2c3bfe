"""The paper's synthetic study: exact Metropolis-Hastings, the three-step method, Algorithm 1."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples import models
from examples.paper.study import Study, main
from pymc_apm import RandomWalk

if __name__ == "__main__":
    model, estimator = models.synthetic()
    y = models.synthetic_data()
    study = Study(
        "synthetic",
        model,
        estimator,
        start={"theta": 0.0},
        walk=RandomWalk(cov=2 / y.size, scale=2.0),
        first_particles=100,
        bounds=(100, 1000),
        target_sigma=1.16,
        burn_in=0.2,
        describe=lambda draws: {"mean": draws.mean(), "variance": draws.var()},
        exact=lambda params, n, rng: models.synthetic_log_likelihood(params["theta"], y),
    )
    main(study, __doc__)

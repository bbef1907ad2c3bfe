"""One pass of the bootstrap filter of particles."""

import job
import particles
from particles import state_space_models


def filter_pass(seed):
    model = state_space_models.StochVol(**job.VOLATILITY_MEAN)
    bootstrap = state_space_models.Bootstrap(ssm=model, data=job.returns())

    def one():
        particles.SMC(fk=bootstrap, N=100, resampling="systematic", collect="off").run()

    return {"seconds": job.median_seconds(one, 20)}


job.serve({"filter_pass": filter_pass})

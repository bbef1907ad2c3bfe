"""Self-tuning pseudo-marginal MCMC for PyMC."""

from pymc_apm.estimators.random_effects import RandomEffects
from pymc_apm.mcmc.epochs import EpochAdaptation
from pymc_apm.mcmc.estimator import FromNormals, RecyclingEstimator
from pymc_apm.mcmc.likelihood import EstimatorError
from pymc_apm.mcmc.proposal import RandomWalk
from pymc_apm.step.methods import APM, PM
from pymc_apm.estimators.particle_filter import ParticleFilter

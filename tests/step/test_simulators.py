"""Models with ``pm.Simulator``, against the closed form of their ABC posterior."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_apm
from examples.validation.harness import Z_LIMIT, assert_uniform, flat, worst_z_of_uniforms
from pymc_apm import APM, PM, add_log_likelihood, log_evidence, sample_predictive
from pymc_apm.step.core import core_of
from tests.helpers import assert_same_run, run

DATA = np.random.default_rng(0).normal(1, 1, 10)
EPSILON = 0.2
VARIANCE = 1 / DATA.size + EPSILON**2  # of the summary given the mean, with the kernel's


def simulate(rng, mean, sd, size=None):
    return rng.normal(mean, sd, size)


def by_mean(**options):
    with pm.Model() as model:
        options = {"sum_stat": "mean", "epsilon": EPSILON, "observed": DATA} | options
        pm.Simulator("y", simulate, pm.Normal("mean"), 1.0, **options)
    return model


def as_uniforms(idata, *pairs):
    """Each pair is a datum and its variance, under a standard normal prior."""
    precision = 1 + sum(1 / variance for _, variance in pairs)
    centre = sum(datum / variance for datum, variance in pairs) / precision
    return special.ndtr((flat(idata, "mean") - centre) * np.sqrt(precision))


@pytest.mark.lowest
def test_the_posterior_and_the_evidence_are_those_of_abc(said):
    step = APM(model=by_mean())
    idata = run(step)
    assert_uniform(as_uniforms(idata, (DATA.mean(), VARIANCE)))
    assert worst_z_of_uniforms(as_uniforms(idata, (DATA.mean(), VARIANCE / 2))) > Z_LIMIT
    assert pymc_apm.summary(idata)["mean_particles"].max() < 4 and not said()

    exact = stats.norm.logpdf(DATA.mean(), 0, np.sqrt(1 + VARIANCE))
    found = log_evidence(idata, step, random_seed=0)
    error = found.estimate - exact - np.log(EPSILON * np.sqrt(2 * np.pi))
    assert abs(error) < Z_LIMIT * found.standard_error
    with pytest.raises(TypeError, match="no latent values or units"):
        add_log_likelihood(idata, step)


@pytest.mark.slow
def test_several_simulators_beside_an_ordinary_likelihood():
    """The second has NumPy functions for its summary and distance, and a parameter of its own."""

    def summary(x):
        return np.asarray(x, float).mean()

    def distance(epsilon, seen, made):
        return -0.5 * (np.asarray(seen - made, float) / epsilon) ** 2

    with by_mean() as model:
        shifted = model["mean"] + pm.Normal("shift", 0, 0.5)
        options = {"sum_stat": summary, "distance": distance, "epsilon": 0.3}
        pm.Simulator("z", simulate, shifted, 2.0, observed=np.zeros(8), **options)
        pm.Normal("w", model["mean"], 0.7, observed=-0.5)
        pm.HalfNormal("unrelated")
        step = APM()
    idata = run(step)
    pairs = (DATA.mean(), VARIANCE), (0.0, 0.5**2 + 4 / 8 + 0.3**2), (-0.5, 0.7**2)
    assert_uniform(as_uniforms(idata, *pairs))
    assert worst_z_of_uniforms(as_uniforms(idata, *pairs[:2])) > Z_LIMIT
    few = sample_predictive(idata.isel(draw=slice(3)), step)
    assert set(few.posterior_predictive.data_vars) == {"y", "z", "w"}


@pytest.mark.parametrize("distance", ["gaussian", "laplace"])
@pytest.mark.parametrize("sum_stat", ["identity", "sort", "median"])
def test_one_particle_gives_pymcs_own_density(distance, sum_stat):
    def fixed(rng, slope, x, size=None):
        return slope * x

    with pm.Model() as model:
        x, seen = pm.Data("x", DATA[::-1]), pm.Data("seen", DATA)
        options = {"distance": distance, "sum_stat": sum_stat, "epsilon": 0.5, "observed": seen}
        y = pm.Simulator("y", fixed, pm.HalfNormal("slope"), x, **options)
        core = core_of(PM(n_particles=1))
        pm.set_data({"x": DATA**2, "seen": DATA + 1})
    found = core.estimator(core.params_at({"slope": 2.0}), 1, np.random.default_rng(0))
    density = model.compile_fn(model.logp(y), mode="FAST_COMPILE")
    assert found == pytest.approx(density({"slope_log__": np.log(2.0)}))


def test_a_simulator_without_data_or_beside_other_choices_is_refused():
    with pytest.raises(ValueError, match="has no observed="):
        APM(model=by_mean(observed=None, shape=3))
    with by_mean() as model, pytest.raises(ValueError, match="must move every variable"):
        pm.Normal("other")
        APM([model["mean"]])
    with pm.Model(), pytest.raises(ValueError, match="depends on a random variable"):
        epsilon = pm.Exponential("epsilon", 1)
        pm.Simulator("y", simulate, pm.Normal("mean"), 1.0, epsilon=epsilon, observed=DATA)
        APM()
    with pytest.raises(ValueError, match="leave out estimator= and marginalize="):
        APM(model=by_mean(), estimator=lambda params, n, rng: 0.0)


@pytest.mark.slow
def test_a_run_survives_checkpoints_and_workers_and_refuses_another_epsilon(tmp_path):
    def sampled(draws, epsilon=EPSILON, **options):
        with by_mean(epsilon=epsilon):
            fixed = {"tune": 150, "random_seed": 1, "progressbar": False, "chains": 2}
            return pymc_apm.sample(draws, step=APM(), **fixed, **options)

    sampled(10, cores=2, checkpoint=tmp_path)
    assert_same_run(sampled(30, cores=1), sampled(30, cores=1, checkpoint=tmp_path))
    with pytest.raises(pymc_apm.CheckpointError, match=r"epsilon|estimator"):
        sampled(40, 0.3, cores=1, checkpoint=tmp_path)

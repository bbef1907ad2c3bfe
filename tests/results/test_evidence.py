import contextlib

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import special, stats

from examples.validation import cases
from pymc_apm import APM, PM, EstimatorError, log_evidence
from tests.helpers import noisy, run, theta_model
from tests.marginal.test_sampling import EFFECTS, ERRORS, schools

# The integral of Normal(theta | 0, 1) × exp(-2 (theta - 1)²)
EXACT = stats.norm.logpdf(1, 0, 1.25**0.5) + 0.5 * np.log(2 * np.pi * 0.25)


@pytest.mark.slow
@pytest.mark.once
def test_the_standard_error_is_honest_and_a_dropped_constant_shows():
    step = APM(estimator=noisy(), model=theta_model())
    idata = run(step, 300)
    found = [log_evidence(idata, step, random_seed=seed) for seed in range(30)]
    scores = np.array([(one.estimate - EXACT) / one.standard_error for one in found])
    assert abs(scores.mean()) < 4 / 30**0.5 and 0.6 < scores.std() < 1.5
    assert max(one.pareto_k for one in found) < 0.7 and found[0] == log_evidence(idata, step, 0)
    shifted = APM(estimator=lambda p, n, rng: noisy()(p, n, rng) + 0.2, model=theta_model())
    control = log_evidence(run(shifted, 300), shifted, random_seed=0)
    assert (control.estimate - EXACT) / control.standard_error > 4


def simplex_and_integer():
    counts = np.array([4, 0, 9])
    with pm.Model():
        pm.Dirichlet("w", np.ones(3))
        pm.Poisson("k", 3.0)
        pm.VonMises("angle", 3.0, 2.0)
        step = APM(estimator=cases.noisy(lambda p: counts @ np.log(p["w"]) + p["k"] * np.log(0.5)))
    return step, special.gammaln(counts + 1).sum() + np.log(2) - special.gammaln(16) - 1.5


def with_marginalize_and_nuts():
    with schools():
        pm.Gamma("other", 3, 1)
        step = APM(marginalize=["z"])
    return step, stats.multivariate_normal(cov=100 + np.diag(36 + ERRORS**2)).logpdf(EFFECTS)


@pytest.mark.slow
@pytest.mark.parametrize("make", [simplex_and_integer, with_marginalize_and_nuts])
def test_evidence_matches_conjugacy(make):
    step, exact = make()
    evidence = log_evidence(run(step, 500, tune=500), step, random_seed=1)
    assert abs(evidence.estimate - exact) < 4 * evidence.standard_error < 0.15


@pytest.mark.slow
def test_a_correlated_run_gets_the_particles_that_independent_estimates_need():
    step = APM(estimator=cases.from_normals(noisy()), correlation="auto", model=theta_model())
    evidence = log_evidence(run(step, 300), step, random_seed=1)
    assert abs(evidence.estimate - EXACT) < 4 * evidence.standard_error < 0.15


@pytest.mark.parametrize(("limit", "is_remote"), [(7.0, True), (2.0, False)])
def test_only_a_remote_failure_counts_as_zero(limit, is_remote):
    failures = []

    def failing(params, n, rng):
        failures.append(abs(params["theta"]) > limit)
        return np.nan if failures[-1] else noisy()(params, n, rng)

    idata = run(APM(estimator=noisy(), model=theta_model()), 300)
    step = APM(estimator=failing, model=theta_model())
    with contextlib.nullcontext() if is_remote else pytest.raises(EstimatorError):
        evidence = log_evidence(idata, step, random_seed=1)
        assert abs(evidence.estimate - EXACT) < 4 * evidence.standard_error
    assert any(failures)


@pytest.mark.slow
@pytest.mark.once
def test_heavy_weights_are_reported(said):
    idata = run(PM(estimator=noisy(), n_particles=4, model=theta_model()), 300)
    assert (
        log_evidence(idata, PM(estimator=noisy(), n_particles=4, model=theta_model()), 1).pareto_k
        > 0.7
    )
    assert said("The evidence is unreliable")


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Flat("x"),
        lambda: pmd.Flat("x"),
        lambda: pm.AR("x", rho=[0.5], init_dist=pm.Flat.dist(), shape=3, initval=[0.0] * 3),
        lambda: pm.Normal(
            "x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]
        ),
    ],
)
def test_priors_that_do_not_integrate_to_one_are_refused(prior):
    with pm.Model(), pytest.raises(ValueError, match=r"integrate to one.*'x'"):
        prior()
        log_evidence(None, APM(estimator=lambda params, n, rng: 0.0))


def narrowed():
    cut = pm.distributions.transforms.Interval(0, 2)
    pm.Uniform("x", 0, 100, default_transform=cut, initval=1)
    mass = np.sqrt(2 * np.pi) * (2 * stats.norm.cdf(1) - 1) / 2
    return lambda x: -((x - 1) ** 2) / 2, np.log(mass)


def angle_with_dims():
    if not hasattr(pmd, "VonMises"):
        pytest.skip("this PyMC has no pymc.dims.VonMises")
    pmd.VonMises("x", 0.0, 1.0)
    return np.cos, np.log(special.i0(2) / special.i0(1))


def covariance_with_normal_sds():
    pm.LKJCholeskyCov("x", n=2, eta=3.0, sd_dist=pm.Normal.dist(1, 1), compute_corr=False)
    return lambda root: np.log(root[0]), np.log(stats.truncnorm.mean(-1, np.inf, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [narrowed, angle_with_dims, covariance_with_normal_sds],
)
def test_the_evidence_is_that_of_the_normalised_prior(make):
    with pm.Model():
        log_likelihood, exact = make()
        step = APM(estimator=lambda params, n, rng: log_likelihood(params["x"]))
    evidence = log_evidence(run(step, 300, tune=300, chains=1), step, random_seed=1)
    assert abs(evidence.estimate - exact) < 4 * evidence.standard_error < 0.15


def test_a_joint_density_of_ones_own_is_trusted_with_a_warning(said):
    def log_density(x, mean):
        return pm.logp(pm.Normal.dist(mean[0]), x[0]) + pm.logp(pm.Normal.dist(x[0]), x[1])

    with pm.Model():
        pm.CustomDist("x", np.zeros(2), logp=log_density, signature="(n)->(n)")
        step = APM(estimator=lambda params, n, rng: 0.0 * params["x"][0])
    evidence = log_evidence(run(step, 200, tune=200, chains=1), step, 1)
    assert abs(evidence.estimate) < 4.5 * evidence.standard_error
    assert said("'x' has a joint density")

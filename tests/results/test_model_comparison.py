"""Log-likelihoods and evidence after a run with a derived estimator."""

import os

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_apm import APM, add_log_likelihood, log_evidence
from pymc_apm.marginal.pointwise import Pointwise
from tests.helpers import noisy, reloaded, run, theta_model

Y = np.random.default_rng(0).normal(size=34)
UNIT, DOSE = np.repeat(np.arange(5), 6), np.tile([0, 0, 1, 1, 2, 2.0], 5)
RING = np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)


@pytest.mark.slow
def test_rows_without_latent_values_are_parts_of_their_own():
    with pm.Model():
        a, u = pm.Normal("a"), pm.Normal("u", shape=5)
        pm.Normal("y", a + pt.concatenate([u[UNIT] * DOSE, pt.zeros(4)]), 1, observed=Y)
        pm.Poisson("other", pm.HalfNormal("rate"), observed=[2, 0])
        step = APM(marginalize=[u])
    idata = add_log_likelihood(run(step, 30, tune=200), step)
    found = idata.log_likelihood["blocks"].isel(chain=1, draw=7).to_series()
    a, rate = (idata.posterior[name].values[1, 7] for name in ("a", "rate"))
    dose = DOSE[2:6]
    exact = {
        f"u[{k}]": stats.multivariate_normal.logpdf(
            Y[6 * k + 2 : 6 * k + 6] - a, cov=np.outer(dose, dose) + np.eye(4)
        )
        for k in range(5)
    }
    exact |= {f"y[{k}]": stats.norm.logpdf(Y[k], a) for k in range(34) if k > 29 or not DOSE[k]}
    exact |= {f"other[{k}]": stats.poisson.logpmf(y, rate) for k, y in enumerate([2, 0])}
    assert found.to_dict() == pytest.approx(exact)


@pytest.mark.slow
@pytest.mark.parametrize("has_effects", [False, True])
def test_censored_rows_in_a_potential_count_and_a_bound_does_not(has_effects, said):
    with pm.Model():
        a = pm.Normal("a")
        pm.Normal("y", a + (pm.Normal("u", shape=5) if has_effects else 0), observed=Y[:5])
        pm.Potential("censored", pm.logcdf(pm.Normal.dist(a), Y[5:8]))
        pm.Potential("bound", pt.switch(a < 9, 0.0, -np.inf))
        step = APM(marginalize=["u"] if has_effects else None)
    idata = add_log_likelihood(run(step, 30, tune=200), step)
    found = idata.log_likelihood["blocks"].isel(chain=1, draw=7)
    assert found["block"].values[5:].tolist() == [f"censored[{k}]" for k in range(3)]
    exact = stats.norm.logcdf(Y[5:8], idata.posterior["a"].values[1, 7])
    assert found.values[5:] == pytest.approx(exact) and said("['censored']")


@pytest.mark.slow
def test_a_bound_does_not_hide_that_there_is_one_block():
    with pm.Model():
        a = pm.Normal("a")
        u = pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), shape=6)
        pm.Normal("y", a + u, observed=Y[:6])
        pm.Potential("bound", pt.switch(a < 9, 0.0, -np.inf))
        step = APM(marginalize=[u])
    with pytest.raises(ValueError, match="form one block"):
        add_log_likelihood(run(step, 10, tune=50), step)


def test_a_step_of_another_model_is_named_before_its_blocks_are_judged():
    def step(spread):
        with pm.Model():
            u = pm.Normal("u", pm.Normal("a"), spread, shape=34)
            pm.Normal("y", u, observed=Y)
            return APM(marginalize=[u])

    with pytest.raises(ValueError, match="does not come from this step"):
        add_log_likelihood(run(step(1.0), 10, tune=50), step(3.0))


def test_a_latent_prior_that_lacks_a_constant_is_refused_by_name():
    with pm.Model():
        fields = [pm.CAR(name, np.zeros(12), RING, 0.5, 1.0) for name in "uv"]
        pm.Normal("y", pm.Normal("a") + pt.concatenate(fields), observed=Y[:24])
        step = APM(marginalize=fields)
    with pytest.raises(ValueError, match=r"'u' \(PyMC leaves a factor out"):
        add_log_likelihood(run(step, 10, tune=50), step)


def in_another_process(parts, coefficients, n, key):
    return np.full(len(parts.members), float(os.getpid()))


@pytest.mark.slow
def test_cores_share_the_blocks(monkeypatch):
    with pm.Model():
        pm.Normal("y", pm.Normal("u", pm.Normal("a"), shape=5)[UNIT], observed=Y[:30])
        step = APM(marginalize="u")
    idata = run(step, 30, tune=100)
    alone = add_log_likelihood(idata.copy(), step).log_likelihood["blocks"]
    assert alone.equals(add_log_likelihood(idata.copy(), step, cores=2).log_likelihood["blocks"])
    monkeypatch.setattr(Pointwise, "__call__", in_another_process)
    pids = add_log_likelihood(idata, step, cores=2).log_likelihood["blocks"].values
    assert os.getpid() not in pids


def assert_evidence(step, exact):
    found = log_evidence(run(step, 500), step, 1)
    assert abs(found.estimate - exact) < 4 * found.standard_error + 1e-3 < 0.15


def test_the_evidence_has_the_constant_of_a_conditional_autoregression():
    with pm.Model():
        u = pm.CAR("u", np.zeros(12), RING, 0.5, 1.5)
        pm.Normal("y", pm.Normal("a") + u, 1, observed=Y[:12])
        step = APM(marginalize=[u])
    cov = np.linalg.inv(1.5 * (2 * np.eye(12) - 0.5 * RING)) + np.eye(12) + 1
    assert_evidence(step, stats.multivariate_normal.logpdf(Y[:12], cov=cov))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "eta"), [(2, 1.0), (3, 2.5)])
def test_the_evidence_has_the_constant_of_an_lkj_prior(size, eta):
    with pm.Model():
        sd = pm.LogNormal.dist(0, 0.3, shape=size)
        root = pm.LKJCholeskyCov("root", n=size, eta=eta, sd_dist=sd)[0]
        u = pm.MvNormal("u", np.zeros(size), chol=root)
        pm.Normal("y", u[0], 1, observed=0.7)
        step = APM(marginalize=[u])
    spreads = np.hypot(1, np.exp(0.3 * special.ndtri(np.linspace(0.0005, 0.9995, 1000))))
    assert_evidence(step, np.log(stats.norm.pdf(0.7, 0, spreads).mean()))


def mixed(y=Y[:30], dose=DOSE):
    with pm.Model():
        u = pm.Normal("u", pm.Normal("a"), shape=5)
        pm.Normal("y", u[UNIT] + dose, observed=y)
        return APM(marginalize="u")


@pytest.mark.slow
def test_the_evidence_refuses_a_step_with_other_data(tmp_path):
    idata = reloaded(run(mixed(), 200, tune=200), tmp_path)
    for other in (mixed(y=Y[1:31]), mixed(dose=DOSE + 0.01)):
        with pytest.raises(ValueError, match="does not come from this step"):
            log_evidence(idata, other)

    idata, estimator = run(APM(estimator=noisy(), model=theta_model()), 300), noisy()
    shifted = APM(
        estimator=lambda params, n, rng: estimator({"theta": params["theta"] - 0.2}, n, rng),
        model=theta_model(),
    )
    with pytest.raises(ValueError, match="does not come from this step"):
        log_evidence(idata, shifted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_bambi_may_rewrite_its_intercept():
    import bambi

    data = pd.DataFrame({"y": Y[:30], "age": 50 + 5 * DOSE, "unit": UNIT.astype(str)})
    normal, fixed = (bambi.Prior("Normal", mu=0, sigma=sd) for sd in (2, 1))
    priors = {"Intercept": normal, "age": normal, "1|unit": fixed, "sigma": 1}
    priors["1|unit"] = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1))
    model = bambi.Model("y ~ age + (1|unit)", data, priors=priors)
    model.build()
    step = APM(model=model.backend.model)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    idata = model.fit(500, step=step, inference_method="pymc", **options)

    draw = idata.posterior.isel(chain=0, draw=3)
    means = float(draw["Intercept"]) + float(draw["age"]) * data.age.to_numpy()
    cov = float(draw["1|unit_sigma"]) ** 2 + np.eye(6)
    exact = stats.multivariate_normal.logpdf((Y[:30] - means).reshape(5, 6), cov=cov)
    np.testing.assert_allclose(
        add_log_likelihood(idata, step).log_likelihood["blocks"][0, 3], exact, 1e-6
    )

    centred = 5 * (DOSE - 1)
    shared = 4 + 4 * np.outer(centred, centred) + np.eye(30)
    logs = [
        stats.multivariate_normal.logpdf(Y[:30], cov=shared + sd**2 * np.equal.outer(UNIT, UNIT))
        for sd in stats.halfnorm.ppf(np.linspace(0.001, 0.999, 500))
    ]
    found = log_evidence(idata, step, 1)
    assert (
        abs(found.estimate - special.logsumexp(logs) + np.log(500))
        < 4 * found.standard_error + 0.01
    )

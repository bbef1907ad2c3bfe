"""Models as their users write them, with nothing arranged for pymc_apm.

All but the last are posteriors of posteriordb (Magnusson, Bürkner, Vehtari and others; BSD-3;
commit 28f8d3d), which credits each study. Each takes the folder of its unzipped data.
"""

import json
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special


def load(folder, name):
    raw = json.loads((folder / f"{name}.json").read_text())
    return SimpleNamespace(**{k: np.array(v) if isinstance(v, list) else v for k, v in raw.items()})


def eight_schools(folder):
    d = load(folder, "eight_schools")
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=d.J)
        pm.Normal("y", theta, d.sigma, observed=d.y)
    return model


def radon(folder):
    d = load(folder, "radon_mn")
    county = d.county_idx - 1
    with pm.Model() as model:
        a = pm.Normal("mu_a", 0, 10) + pm.HalfNormal("sd_a", 1) * pm.Normal("z_a", shape=d.J)
        b = pm.Normal("mu_b", 0, 10) + pm.HalfNormal("sd_b", 1) * pm.Normal("z_b", shape=d.J)
        mean = a[county] + b[county] * d.floor_measure
        pm.Normal("y", mean, pm.HalfNormal("sd_y", 1), observed=d.log_radon)
    return model


def seeds(folder):
    d = load(folder, "seeds_data")
    X = np.column_stack([np.ones(d.I), d.x1, d.x2, d.x1 * d.x2])
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, 1000, shape=4)
        b = pm.Normal("b", 0, tau=pm.Gamma("tau", 1e-3, 1e-3), shape=d.I)
        pm.Binomial("y", d.N, logit_p=X @ alpha + b, observed=d.n)
    return model


def glmm1(folder):
    d = load(folder, "GLMM_data")
    with pm.Model() as model:
        alpha = pm.Normal("alpha", pm.Normal("mu", 0, 10), pm.Uniform("sd", 0, 5), shape=d.nsite)
        pm.Poisson("y", pt.exp(alpha[d.obssite - 1]), observed=d.obs)
    return model


def lsat(folder):
    d = load(folder, "lsat_data")
    answers = np.repeat(d.response, np.diff(d.culm, prepend=0), axis=0)
    with pm.Model() as model:
        alpha, beta = pm.Normal("alpha", 0, 100, shape=d.T), pm.HalfNormal("beta", 100)
        theta = pm.Normal("theta", shape=d.N)
        pm.Bernoulli("y", logit_p=beta * theta[:, None] - alpha, observed=answers)
    return model


def gp_pois_regr(folder):
    d = load(folder, "gp_pois_regr")
    with pm.Model() as model:
        rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
        gp = pm.gp.Latent(cov_func=alpha**2 * pm.gp.cov.ExpQuad(1, rho))
        pm.Poisson("y", pt.exp(gp.prior("f", X=d.x[:, None].astype(float))), observed=d.k)
    return model


def irt_2pl(folder):
    d = load(folder, "irt_2pl")
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, pm.HalfCauchy("sd_theta", 2), shape=d.J)
        a = pm.LogNormal("a", 0, pm.HalfCauchy("sd_a", 2), shape=d.I)
        b = pm.Normal("b", pm.Normal("mu_b", 0, 5), pm.HalfCauchy("sd_b", 2), shape=d.I)
        pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=d.y)
    return model


def gpcm(folder):
    """Partial credit with a latent regression. Covariates are centred and scaled by two sds."""
    d = load(folder, "timssAusTwn_irt")
    item, person = d.ii - 1, d.jj - 1
    steps = np.array([d.y[item == i].max() for i in range(d.I)])
    exists = np.arange(steps.max()) < steps[:, None]
    where = np.where(exists, np.cumsum(exists).reshape(exists.shape) - 1, 0)
    W = d.W.astype(float)
    W[:, 1:] = (W[:, 1:] - W[:, 1:].mean(0)) / (2 * W[:, 1:].std(0, ddof=1))
    with pm.Model() as model:
        alpha = pm.LogNormal("alpha", 1, 1, shape=d.I)
        beta = pm.ZeroSumNormal("beta", 3, shape=int(steps.sum()))
        theta = pm.Normal("theta", W @ pm.StudentT("lam", nu=3, sigma=1, shape=d.K), 1)
        gains = (alpha[item] * theta[person])[:, None] - beta[where[item]]
        scores = pt.where(exists[item], pt.cumsum(gains, axis=1), -np.inf)
        pm.Categorical("y", logit_p=pt.concatenate([pt.zeros((d.N, 1)), scores], 1), observed=d.y)
    return model


def election88(folder):
    d = load(folder, "election88")
    X = np.column_stack([np.ones(d.N), d.black, d.female, d.v_prev_full, d.female * d.black])
    with pm.Model() as model:
        eta = X @ pm.Normal("beta", 0, 100, shape=5)
        for name in ["age", "edu", "age_edu", "state", "region_full"]:
            sd = pm.Uniform(f"sd_{name}", 0, 100)
            eta += pm.Normal(name, 0, sd, shape=getattr(d, f"n_{name}"))[getattr(d, name) - 1]
        pm.Bernoulli("y", logit_p=eta, observed=d.y)
    return model


def bym2(folder):
    d = load(folder, "traffic_accident_nyc")
    W = np.zeros((d.N, d.N), int)
    W[d.node1 - 1, d.node2 - 1] = W[d.node2 - 1, d.node1 - 1] = 1
    with pm.Model() as model:
        beta0, sigma, rho = pm.Normal("beta0"), pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        theta, phi = pm.Normal("theta", shape=d.N), pm.ICAR("phi", W=W)
        mix = pt.sqrt(1 - rho) * theta + pt.sqrt(rho / d.scaling_factor) * phi
        pm.Poisson("y", pt.exp(np.log(d.E) + beta0 + sigma * mix), observed=d.y)
    return model


def accel_gp(folder):
    """Hilbert-space GPs for the mean and the log sd, on the data set's own basis."""
    d = load(folder, "mcycle_gp")

    def hsgp(name, basis, frequencies):
        sd, ell = (
            pm.HalfStudentT(f"sd_{name}", 3, 36),
            pm.InverseGamma(f"ell_{name}", 1.124909, 0.0177),
        )
        root = (
            sd * pt.sqrt(np.sqrt(2 * np.pi) * ell) * pt.exp(-0.25 * (ell * frequencies[:, 0]) ** 2)
        )
        return basis @ (root * pm.Normal(f"z_{name}", shape=basis.shape[1]))

    with pm.Model() as model:
        mean = pm.StudentT("a_mu", 3, mu=-13, sigma=36) + hsgp("mu", d.Xgp_1, d.slambda_1)
        log_sd = pm.StudentT("a_sd", 3, sigma=10) + hsgp("sd", d.Xgp_sigma_1, d.slambda_sigma_1)
        pm.Normal("y", mean, pt.exp(log_sd), observed=d.Y)
    return model


def prophet(folder):
    """In these data the trend is linear and all seasonal terms are additive."""
    d = load(folder, "rstan_downloads")
    hinges = np.maximum(d.t[:, None] - d.t_change, 0)
    with pm.Model() as model:
        delta, beta = pm.Laplace("delta", 0, d.tau, shape=d.S), pm.Normal("beta", 0, d.sigmas)
        trend = pm.Normal("m", 0, 5) + pm.Normal("k", 0, 5) * d.t + hinges @ delta
        pm.Normal("y", trend + d.X @ beta, pm.HalfNormal("sigma", 0.5), observed=d.y)
    return model


def logistic_rhs(folder):
    d = load(folder, "ovarian")
    with pm.Model() as model:
        tau = pm.HalfStudentT("tau", d.nu_global, 2 * d.scale_global)
        lam = pm.HalfStudentT("lam", d.nu_local, 1, shape=d.d)
        c2 = d.slab_scale**2 * pm.InverseGamma("caux", d.slab_df / 2, d.slab_df / 2)
        beta = pm.Normal("z", shape=d.d) * tau * lam * pt.sqrt(c2 / (c2 + tau**2 * lam**2))
        pm.Bernoulli("y", logit_p=pm.Normal("beta0", 0, d.scale_icept) + d.x @ beta, observed=d.y)
    return model


def dogs(folder):
    """Two parameters and no latent variables."""
    d = load(folder, "dogs")
    shocks = np.cumsum(d.y, axis=1) - d.y
    avoided = np.arange(d.n_trials) - shocks
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Uniform("a") ** shocks * pm.Uniform("b") ** avoided, observed=d.y)
    return model


def many_covariates(folder, covariates=200, groups=400):
    """Simulated: a logistic model with correlated covariates, and ten rows in each group."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), 10)
    X = rng.normal(size=(group.size, covariates)) + 0.7 * rng.normal(size=(group.size, 1))
    truth = X @ rng.normal(0, 0.07, covariates) + rng.normal(-0.5, 1.2, groups)[group]
    y = rng.binomial(1, special.expit(truth))
    with pm.Model() as model:
        effect = pm.HalfNormal("sd", 2) * pm.Normal("z", shape=groups)
        eta = pm.Normal("a", 0, 2) + X @ pm.Normal("beta", shape=covariates) + effect[group]
        pm.Bernoulli("y", logit_p=eta, observed=y)
    return model

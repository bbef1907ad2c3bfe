"""Models as PyMC's users write them, with nothing arranged for pymc_apm.

Each function returns the model and the names of its latent variables. `data/reference.json` holds
each one's posterior under the function's name.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

DATA = Path(__file__).parent / "data"


def respiratory():
    """One centred intercept per child."""
    d = pd.read_csv(DATA / "respiratory.csv")
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=8)
        tau = pm.InverseGamma("tau", 1, 1.5)
        u = pm.Normal("u", 0, pt.sqrt(tau), shape=275)
        eta = np.c_[np.ones(len(d)), d.iloc[:, 2:]] @ beta + u[d.child.to_numpy() - 1]
        pm.Bernoulli("y", logit_p=eta, observed=d.infection)
    return model, ["u"]


def cbpp():
    """Non-centred, with dims, pm.Data and a Deterministic of the latent variable."""
    d = pd.read_csv(DATA / "cbpp.csv")
    herd, herds = pd.factorize(d.herd)
    with pm.Model(coords={"herd": herds, "row": d.index}) as model:
        herd = pm.Data("herd_of_row", herd, dims="row")
        beta = pm.Normal("beta", 0, 3, shape=4)
        sd = pm.HalfNormal("sd", 1)
        effect = pm.Deterministic("effect", sd * pm.Normal("z", dims="herd"), dims="herd")
        x = np.c_[np.ones(len(d)), pd.get_dummies(d.period, drop_first=True)].astype(float)
        p = pm.math.invlogit(x @ beta + effect[herd])
        pm.Binomial("y", d["size"].to_numpy(), p, observed=d.incidence, dims="row")
    return model, ["z"]


def epilepsy():
    """A correlated intercept and slope per patient."""
    d = pd.read_csv(DATA / "epilepsy.csv")
    base, age = np.log(d.baseline / 4), np.log(d.age)
    base, age, time = base - base.mean(), age - age.mean(), (d.visit.to_numpy() - 2.5) / 5
    x = np.c_[np.ones(len(d)), base, d.treated, base * d.treated, age, time]
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 3, shape=6)
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1.0))
        u = (pm.Normal("z", shape=(59, 2)) @ root.T)[d.patient.to_numpy() - 1]
        pm.Poisson("y", pt.exp(x @ beta + u[:, 0] + u[:, 1] * time), observed=d.seizures)
    return model, ["z"]


def grouse():
    """Chicks within broods within locations."""
    d = pd.read_csv(DATA / "grouse.csv")
    x = np.c_[np.ones(len(d)), d.year == 1996, d.year == 1997, (d.altitude - 460) / 100]
    levels = {"location": d.location, "brood": d.brood, "chick": d.index}
    with pm.Model() as model:
        eta = x @ pm.Normal("beta", 0, 3, shape=4)
        sd = pm.HalfNormal("sd", 1, shape=3)
        for k, (name, column) in enumerate(levels.items()):
            index, labels = pd.factorize(column)
            eta += sd[k] * pm.Normal(name, shape=len(labels))[index]
        pm.Poisson("y", pt.exp(eta), observed=d.ticks)
    return model, list(levels)


def counts():
    """An N-mixture: an unknown whole number of animals at each site."""
    d = pd.read_csv(DATA / "counts.csv")
    seen = d.filter(like="visit").to_numpy()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        p = pm.Beta("p", 2, 2)
        rate = pt.exp(beta[0] + beta[1] * d.cover.to_numpy())
        animals = pm.Poisson("animals", rate, initval=seen.max(axis=1) + 1)
        pm.Binomial("y", animals[:, None], p, observed=seen)
    return model, ["animals"]


def volatility():
    """A latent autoregression."""
    y = 100 * np.diff(np.log(pd.read_csv(DATA / "gbp_usd.csv").rate))
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu", 0, 2), pm.Beta("rho", 9, 1), pm.Gamma("sigma", 2, 2)
        first = pm.Normal.dist(0, sigma / pt.sqrt(1 - rho**2))
        x = pm.AR("x", rho=[rho], sigma=sigma, init_dist=first, ar_order=1, shape=len(y))
        pm.Normal("y", 0, pt.exp((mu + x) / 2), observed=y)
    return model, ["x"]


def nutria():
    """Theta-logistic growth: a nonlinear transition, precisely observed."""
    y = pd.read_csv(DATA / "nutria.csv").abundance.to_numpy()
    with pm.Model() as model:
        tau = pm.TruncatedNormal("tau", 0, 1, lower=0, upper=3, shape=3)
        sd = pm.Gamma("precision", 2, 1, shape=2) ** -0.5
        x = pm.EulerMaruyama(
            "x",
            dt=1,
            sde_fn=lambda x, a, b, c, s: (a - b * pt.exp(c * x), s),
            sde_pars=(tau[0], tau[1], tau[2], sd[0]),
            init_dist=pm.Normal.dist(0, 1),
            shape=len(y),
            initval=y,
        )
        pm.Normal("y", x, sd[1], observed=y)
    return model, ["x"]


def aggression():
    """People crossed with items."""
    d = pd.read_csv(DATA / "aggression.csv")
    anger = (d.anger - d.anger.mean()) / d.anger.std()
    kinds = (d.behaviour == "scold", d.behaviour == "shout", d.blame == "self", d["mode"] == "do")
    x = np.column_stack([np.ones(len(d)), anger, d.male, *kinds])
    with pm.Model() as model:
        eta = x @ pm.Normal("beta", 0, 3, shape=7)
        sd = pm.HalfNormal("sd", 2, shape=2)
        eta += pm.Normal("person", 0, sd[0], shape=316)[pd.factorize(d.person)[0]]
        eta += pm.Normal("item", 0, sd[1], shape=24)[pd.factorize(d["item"])[0]]
        pm.Bernoulli("y", logit_p=eta, observed=d.yes)
    return model, ["person", "item"]


def sids():
    """A disease map with a conditional autoregression over counties."""
    d = pd.read_csv(DATA / "sids.csv")
    adjacent = np.zeros((len(d), len(d)), dtype=int)
    for county, text in enumerate(d.neighbours):
        adjacent[county, [int(k) for k in text.split()]] = 1
    expected = (d.births * d.deaths.sum() / d.births.sum()).to_numpy()
    share = (d.nonwhite_births / d.births).to_numpy()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 3, shape=2)
        alpha, sd = pm.Beta("alpha", 2, 2), pm.HalfNormal("sd", 1)
        field = pm.CAR("field", np.zeros(len(d)), adjacent, alpha, 1.0)
        pm.Poisson(
            "y", expected * pt.exp(beta[0] + beta[1] * share + sd * field), observed=d.deaths
        )
    return model, ["field"]

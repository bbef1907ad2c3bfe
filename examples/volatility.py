"""Stochastic volatility of the GBP/USD rate, 1997-99. Writes output/volatility.png."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

from pymc_apm import APM, ParticleFilter, sample_latent, summary


def initial(params, n, rng):
    return rng.normal(params["mu"], params["sigma"] / np.sqrt(1 - params["rho"] ** 2), n)


def transition(params, t, x, rng):
    mu = params["mu"]
    return mu + params["rho"] * (x - mu) + params["sigma"] * rng.standard_normal(x.size)


def log_observation(params, t, x, y):
    return -0.5 * (np.log(2 * np.pi) + x + y**2 * np.exp(-x))


def returns():
    """Return the daily percentage changes of the rate."""
    table = pd.read_csv(Path(__file__).parent / "data" / "gbp_usd.csv", parse_dates=["date"])
    return 100 * np.log(table.set_index("date")["rate"]).diff().dropna()


def build(observed=None):
    """Return the model and its particle filter."""
    with pm.Model() as model:
        pm.Normal("mu", 0, 2)
        pm.Beta("rho", 9, 1)
        pm.Gamma("sigma", 2, 2)
    estimator = ParticleFilter(
        initial=initial,
        transition=transition,
        log_observation=log_observation,
        observed=returns() if observed is None else observed,
    )
    return model, estimator


if __name__ == "__main__":
    model, estimator = build()
    with model:
        step = APM(estimator=estimator)
        idata = pm.sample(step=step, random_seed=1)
    print(az.summary(idata).to_string())
    print(summary(idata).to_string())

    sd = np.exp(sample_latent(idata, step, random_seed=1) / 2)
    low, middle, high = sd.quantile([0.05, 0.5, 0.95], ("chain", "draw"))
    _, axis = plt.subplots(figsize=(9, 3.2), layout="constrained")
    axis.plot(sd["time"], returns().abs(), ".", color="0.6", ms=2, label="size of the daily return")
    axis.fill_between(sd["time"], low, high, alpha=0.3, lw=0, label="90% interval")
    axis.plot(sd["time"], middle, lw=0.8, label="volatility, median")
    axis.set(ylabel="per cent", title="GBP/USD")
    axis.legend(ncols=3)
    Path("output").mkdir(exist_ok=True)
    plt.savefig("output/volatility.png", dpi=90)

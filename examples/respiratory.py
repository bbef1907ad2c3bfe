"""The paper's real-data study: respiratory infections in 275 Indonesian children."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

from pymc_apm import APM, RandomEffects, summary

COVARIATES = ["age", "xero", "cosine", "sine", "female", "height", "stunted"]


def build(importance="stratified", **tau_options):
    """Return the model and its estimator."""
    visits = pd.read_csv(Path(__file__).parent / "data" / "respiratory.csv")
    design = np.column_stack([np.ones(len(visits)), visits[COVARIATES]])
    with pm.Model(coords={"covariate": ["intercept", *COVARIATES]}) as model:
        beta = pm.Normal("beta", 0, 100, dims="covariate")
        tau = pm.InverseGamma("tau", 1, 1.5, **tau_options)
        estimator = RandomEffects(
            "bernoulli",
            eta=design @ beta,
            sd=pm.math.sqrt(tau),
            groups=visits["child"],
            observed=visits["infection"],
            importance=importance,
        )
    return model, estimator


if __name__ == "__main__":
    model, estimator = build()
    with model:
        idata = pm.sample(step=APM(estimator=estimator), random_seed=1)
    print(az.summary(idata).to_string())
    print(summary(idata).to_string())

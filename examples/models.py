"""The data sets and models that the examples, benchmarks and tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from pymc_apm import RandomEffects

DATA = Path(__file__).parent / "data"
COVARIATES = ["age", "xero", "cosine", "sine", "female", "height", "stunted"]


def reference(study):
    """Return the posterior means and standard deviations found by quadrature."""
    return json.loads((DATA / "reference.json").read_text())[study]


def respiratory(importance="stratified", **tau_options):
    """Return the model of the Indonesian children's study, and its estimator."""
    visits = pd.read_csv(DATA / "respiratory.csv")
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

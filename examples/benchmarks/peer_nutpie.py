"""nutpie, sampling the latent variables together with the parameters."""

import job
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt


def respiratory_model():
    visits = pd.read_csv(job.DATA / "respiratory.csv")
    design = np.column_stack([np.ones(len(visits)), visits.iloc[:, 2:]])
    child = pd.factorize(visits["child"])[0]
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100, shape=8)
        tau = pm.InverseGamma("tau", 1, 1.5)
        effects = pt.sqrt(tau) * pm.Normal("z", shape=int(child.max()) + 1)
        pm.Bernoulli("y", logit_p=design @ beta + effects[child], observed=visits["infection"])
    return model, ["beta", "tau"]


def volatility_model(form):
    y = job.returns()
    with pm.Model() as model:
        mu, rho, sigma = pm.Normal("mu", 0, 2), pm.Beta("rho", 9, 1), pm.Gamma("sigma", 2, 2)
        if form == "centred":
            x = pm.Flat("x", shape=y.size)
            first = pm.logp(pm.Normal.dist(mu, sigma / pt.sqrt(1 - rho**2)), x[0])
            rest = pm.logp(pm.Normal.dist(mu + rho * (x[:-1] - mu), sigma), x[1:])
            pm.Potential("autoregression", first + rest.sum())
        else:
            z = pm.Normal("z", shape=y.size)
            first = z[0] / pt.sqrt(1 - rho**2)
            rest = pytensor.scan(
                lambda shock, last, rho: rho * last + shock,
                sequences=z[1:],
                outputs_info=first,
                non_sequences=rho,
                return_updates=False,
            )
            x = mu + sigma * pt.concatenate([first[None], rest])
        pm.Normal("y", 0, pt.exp(x / 2), observed=y)
    return model, ["mu", "rho", "sigma"]


def measure(build, seed, draws=2000):
    def compile_model():
        model, names = build()
        return nutpie.compile_pymc_model(model), names

    (compiled, names), compiling = job.timed(compile_model)
    warmups = {}

    def watch(chains):  # called every 50 ms; the delay counts in nutpie's favour
        for number, chain in enumerate(chains):
            if chain.finished_draws and not chain.tuning:
                warmups.setdefault(number, chain.runtime_ms / 1000)

    options = {"chains": 2, "cores": 1, "seed": seed}
    options |= {"progress_bar": False, "progress_callback": watch, "progress_rate": 50}
    trace, whole = job.timed(lambda: nutpie.sample(compiled, draws=draws, **options))
    warmup = warmups[0] + warmups[1]
    values = np.concatenate([np.atleast_3d(trace.posterior[name]) for name in names], axis=2)
    return {"draws": values, "compile": compiling, "warmup": warmup, "sampling": whole - warmup}


def default_run(seed, caches):
    def fit():
        compiled = nutpie.compile_pymc_model(respiratory_model()[0])
        return nutpie.sample(compiled, chains=2, cores=1, seed=seed, progress_bar=False)

    return {"seconds": job.timed(fit)[1]}


job.serve(
    {
        "respiratory": lambda seed: measure(respiratory_model, seed),
        "volatility": lambda seed, form: measure(lambda: volatility_model(form), seed),
        "ordinary": lambda seed, name: measure(lambda: job.ordinary(name), seed, 1000),
        "default_run": default_run,
    }
)

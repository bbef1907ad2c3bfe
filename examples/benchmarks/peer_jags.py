"""JAGS with its default samplers, on the discrete models. The program `jags` must be on the path.

Two chains adapt and burn in for 1,000 iterations each. That is timed in a run of its own.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import job
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples.benchmarks import catalogue, outside_states

ITERATIONS, THINNING = 15_000, 5
MODELS = {
    "hmm_example": """
        for (k in 1:2) { P[k, 1:2] ~ ddirch(c(1, 1)) }
        mu[1] ~ dnorm(3, 1); mu[2] ~ dnorm(10, 1); state[1] ~ dcat(c(1, 1))
        for (t in 2:length(y)) { state[t] ~ dcat(P[state[t - 1], ]) }
        for (t in 1:length(y)) { y[t] ~ dnorm(mu[state[t]], 1) }""",
    "mh": """
        omega ~ dunif(0, 1); mean_p ~ dunif(0, 1); sigma ~ dunif(0, 5)
        for (i in 1:length(y)) {
            eps[i] ~ dnorm(0, 1); z[i] ~ dbern(omega)
            y[i] ~ dbin(z[i] * ilogit(logit(mean_p) + sigma * eps[i]), trials)
        }""",
    "multi_occupancy": """
        for (k in 1:2) { mean[k] ~ dt(0, 0.16, 1); sd[k] ~ dt(0, 0.16, 1) T(0,) }
        omega ~ dbeta(2, 2); half ~ dbeta(2, 2); rho <- 2 * half - 1
        chol <- c(sd[1], rho * sd[2], sqrt(1 - rho^2) * sd[2])
        for (i in 1:length(y[, 1])) {
            uv[i, 1] ~ dnorm(mean[1], chol[1]^-2); w[i] ~ dbern(omega)
            uv[i, 2] ~ dnorm(mean[2] + chol[2] * (uv[i, 1] - mean[1]) / chol[1], chol[3]^-2)
            for (j in 1:length(y[1, ])) {
                z[i, j] ~ dbern(w[i] * ilogit(uv[i, 1]))
                y[i, j] ~ dbin(z[i, j] * ilogit(uv[i, 2]), trials)
            }
        }""",
    "overdispersed_counts": """
        mean ~ dnorm(0, 1 / 4); skill ~ dnorm(0, 1 / 2.25)
        sd_site ~ dnorm(0, 1) T(0,); sd_observer ~ dnorm(0, 1) T(0,)
        for (k in 1:10) { z[k] ~ dnorm(0, 1); p[k] <- ilogit(skill + sd_observer * z[k]) }
        for (i in 1:length(y[, 1])) {
            site[i] ~ dnorm(mean, sd_site^-2); n[i] ~ dpois(exp(site[i]))
            for (j in 1:length(y[1, ])) { y[i, j] ~ dbin(p[observer[i, j]], n[i]) }
        }""",
    "counts": """
        for (k in 1:2) { beta[k] ~ dnorm(0, 1 / 4) }
        p ~ dbeta(2, 2)
        for (i in 1:length(y[, 1])) {
            n[i] ~ dpois(exp(beta[1] + beta[2] * cover[i]))
            for (j in 1:length(y[1, ])) { y[i, j] ~ dbin(p, n[i]) }
        }""",
}


def data_and_start(name, model):
    """Return the data, and values of the discrete states at which they are possible."""
    y = np.asarray(model.rvs_to_values[model.observed_RVs[0]].eval())
    if name == "hmm_example":
        return {"y": y}, {"mu": [3, 10]}
    if name in ("mh", "multi_occupancy"):
        trials = model["y"].owner.op.dist_params(model["y"].owner)[0].eval().item()
        start = {"z": np.ones_like(y)} | ({} if name == "mh" else {"w": np.ones(len(y))})
        return {"y": y, "trials": trials}, start
    if name == "counts":
        return {"y": y, "cover": pd.read_csv(job.DATA / "counts.csv").cover}, {"n": y.max(1)}
    return {"y": y, "observer": outside_states.observers()[0] + 1}, {"n": y.max(1)}


def as_r(values):
    def written(array):
        numbers = f"c({', '.join(map(str, array.ravel('F').tolist()))})"
        return f"structure({numbers}, .Dim=c{array.shape})" if array.ndim > 1 else numbers

    return "".join(f'"{name}" <- {written(np.asarray(v, float))}\n' for name, v in values.items())


def run(folder, commands):
    script = ["model in model.bug", "data in data.R", "compile, nchains(2)"]
    script += [f"parameters in start{chain}.R, chain({chain})" for chain in (1, 2)]
    (folder / "script").write_text("\n".join([*script, "initialize", "update 1000", *commands, ""]))
    started = job.cpu()
    subprocess.run(["jags", "script"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return job.cpu() - started


def read_draws(folder, shapes):
    """Return each variable by chain and draw. JAGS writes an array's first index fastest."""
    chains = np.array([np.loadtxt(folder / f"CODAchain{k}.txt", usecols=1) for k in (1, 2)])
    labels = [line.split()[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
    names = np.array([label.split("[")[0] for label in labels])
    by_draw = chains.reshape(2, len(labels), -1).transpose(0, 2, 1)
    return {
        name: by_draw[..., names == name].reshape(*by_draw.shape[:2], *shape, order="F")
        for name, shape in shapes.items()
    }


def fit(seed, name, form):
    model = catalogue.build(name, form)
    shapes = {own: tuple(model[own].shape.eval()) for own in catalogue.continuous(model)}
    data, start = data_and_start(name, model)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "model.bug").write_text(f"model {{{MODELS[name]}\n}}")
        (folder / "data.R").write_text(as_r(data))
        for chain in (1, 2):
            seeded = as_r(start | {".RNG.seed": 2 * seed + chain})
            (folder / f"start{chain}.R").write_text(
                f'{seeded}".RNG.name" <- "base::Mersenne-Twister"\n'
            )
        before = run(folder, [])
        thinning = 1 if name == "hmm_example" else THINNING  # whose draws are nearly independent
        monitors = [f"monitor {own}, thin({thinning})" for own in shapes]
        whole = run(folder, [*monitors, f"update {ITERATIONS}", "coda *"])
        draws = job.columns(read_draws(folder, shapes), shapes)
    return {"draws": draws, "before": before, "sampling": whole - before}


job.serve({"fit": fit})

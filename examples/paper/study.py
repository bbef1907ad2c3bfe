"""What the paper's two studies share: running the methods, and writing tables and figures."""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal

import pymc_apm as apm
from examples.validation.harness import flat


@dataclass
class Study:
    name: str
    model: pm.Model
    estimator: object
    start: dict
    walk: apm.RandomWalk
    first_particles: int
    bounds: tuple
    target_sigma: float
    burn_in: float
    describe: object  # draws -> the posterior figures that the paper reports
    exact: object = None  # a noiseless estimator, where the likelihood is known


def run_method(study, method, iterations, seed, progressbar):
    """Return the result of one run, its trace of N and any further figures."""
    tune = round(study.burn_in * iterations)
    shared = {"model": study.model, "initvals": study.start, "random_seed": seed, "chains": 1}
    shared |= {"tune": tune, "progressbar": progressbar}
    if method == "three-step":
        pilot = iterations // 10
        result = apm.sample_three_step(
            iterations - tune,
            estimator=study.estimator,
            pilot_particles=study.first_particles,
            pilot_proposal=study.walk,
            pilot_tune=round(study.burn_in * pilot),
            pilot_draws=pilot - round(study.burn_in * pilot),
            bounds=study.bounds,
            target_sigma=study.target_sigma,
            replicates=max(iterations // 100, 1000),
            **shared,
        )
        tried = ", ".join(f"{n}: {sigma:.3f}" for n, sigma in result.search.noise.items())
        print(f"σ̂ by N: {tried}")
        pilot_rate = 100 * float(result.pilot.sample_stats["accept_rate"].mean())
        return result.idata, None, {"pilot acceptance %": pilot_rate}

    options = {"proposal": study.walk, "steps_per_draw": 1, "model": study.model}
    if method == "MH":
        step = apm.PM(estimator=study.exact, n_particles=1, **options)
    else:
        step = apm.APM(
            estimator=study.estimator,
            n_particles=study.first_particles,
            target_sigma=study.target_sigma,
            adaptation=apm.EpochAdaptation(),
            **options,
        )
    idata = pm.sample(iterations - tune, step=step, discard_tuned_samples=False, **shared)
    groups = (idata.warmup_sample_stats, idata.sample_stats)
    return idata, np.concatenate([group["n_particles"].values[0] for group in groups]), {}


def figures(study, idata, draws, seconds):
    factors = apm.inefficiency_factor(draws)[0]
    return {
        "N": float(idata.sample_stats["n_particles"].median()),
        **study.describe(draws[0]),
        "acceptance %": 100 * float(idata.sample_stats["accept_rate"].mean()),
        "inefficiency, mean": factors.mean(),
        "inefficiency, sum": factors.sum(),
        "largest Geweke score": np.abs(apm.geweke(draws)).max(),
        "CPU minutes": seconds / 60,
        "ESS per minute": draws.shape[1] / factors.mean() / (seconds / 60),
    }


def plot_chains(series, path):
    _, axes = plt.subplots(
        len(series),
        2,
        figsize=(9, 2 * len(series)),
        sharex="col",
        sharey="col",
        layout="constrained",
    )
    for (method, values), (trace, lags) in zip(series.items(), axes, strict=True):
        trace.plot(values[-5000:], lw=0.5)
        trace.set(ylabel=method)
        centred = values - values.mean()
        covariance = signal.correlate(centred, centred, method="fft")[values.size - 1 :][:150]
        lags.plot(covariance / covariance[0])
        lags.axhline(0, color="0.7", lw=0.5)
    axes[0, 0].set(title="trace of the last parameter")
    axes[0, 1].set(title="its autocorrelation")
    axes[-1, 0].set(xlabel="iteration, of the last 5,000")
    axes[-1, 1].set(xlabel="lag")
    plt.savefig(path, dpi=90)


def plot_particles(traces, path):
    _, axis = plt.subplots(figsize=(7, 2.8), layout="constrained")
    for trace in traces:
        axis.plot(np.arange(0, trace.size, 100), trace[::100], lw=1)
    axis.set(xlabel="iteration", ylabel="N under Algorithm 1")
    plt.savefig(path, dpi=90)


def main(study, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=1, help="per method (the paper: 10)")
    parser.add_argument("--iterations", type=int, default=100_000, help="the paper: 1000000")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--quiet", action="store_true", help="no progress bars")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    rows, series, traces = {}, {}, []
    for method in ["MH"] * bool(study.exact) + ["three-step", "Algorithm 1"]:
        for run in range(arguments.runs):
            print(f"{method}, run {run + 1} of {arguments.runs}", flush=True)
            started = time.process_time()
            idata, trace, more = run_method(
                study, method, arguments.iterations, run, not arguments.quiet
            )
            seconds = time.process_time() - started
            draws = flat(idata, *study.start)
            rows[method, run] = figures(study, idata, draws, seconds) | more
            series[method] = draws[0, :, -1]
            traces += [trace] * (method == "Algorithm 1")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "run"])
    table.to_csv(arguments.output / f"{study.name}.csv")
    print(table.groupby("method", sort=False).median().T.to_string(float_format="{:.5g}".format))
    plot_chains(series, arguments.output / f"{study.name}-chains.png")
    plot_particles(traces, arguments.output / f"{study.name}-particles.png")
    print(f"The table and the figures are in {arguments.output}.")

"""Simulation-based calibration of default runs, for built-in and derived estimators.

Each replication draws parameters from the prior, simulates data, samples, and ranks the truth
among 99 thinned draws. For an exact sampler every rank is equally likely. The latent
states are ranked too, which tests their draws. A control with a modest bias must fail.
"""

import argparse
import logging
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[2]))
from examples import volatility
from pymc_apm import APM, ParticleFilter, RandomEffects, sample_latent
from pymc_apm.step.core import core_of

KEPT, THINNING, BINS = 99, 4, 10


def random_effects():
    groups, covariate = np.repeat(np.arange(20), 4), np.tile([-1.5, -0.5, 0.5, 1.5], 20)
    with pm.Model():
        eta = pm.Normal("intercept") + pm.Normal("slope", 0, 0.5) * covariate
        counts = pm.Data("observed", np.zeros(groups.size))
        sd = pm.HalfNormal("sd")
        step = APM(
            estimator=RandomEffects("poisson", eta=eta, sd=sd, groups=groups, observed=counts)
        )

    def simulate(rng):
        truth = {"intercept": rng.normal(), "slope": rng.normal(0, 0.5), "sd": abs(rng.normal())}
        effects = rng.normal(0, truth["sd"], 20)
        rates = np.exp(truth["intercept"] + truth["slope"] * covariate + effects[groups])
        return truth, effects, rng.poisson(rates).astype(float)

    return step, simulate


def state_space(length=50):
    with pm.Model():
        pm.Normal("mu")
        pm.Beta("rho", 6, 2)
        pm.Gamma("sigma", 4, 8)
        estimator = ParticleFilter(
            initial=volatility.initial,
            transition=volatility.transition,
            log_observation=volatility.log_observation,
            observed=pm.Data("observed", np.zeros(length)),
        )
        step = APM(estimator=estimator)

    def simulate(rng):
        truth = {"mu": rng.normal(), "rho": rng.beta(6, 2), "sigma": rng.gamma(4, 1 / 8)}
        states = [volatility.initial(truth, 1, rng)]
        for t in range(1, length):
            states.append(volatility.transition(truth, t, states[-1], rng))
        path = np.concatenate(states)
        return truth, path, rng.normal(0, np.exp(path / 2))

    return step, simulate


def derived_blocks(bias=0.0):
    groups = np.repeat(np.arange(10), 3)
    with pm.Model() as model:
        mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
        latent = pm.Normal("latent", mu, sd, shape=10)
        pm.Binomial("y", 4, logit_p=latent[groups], observed=pm.Data("observed", np.zeros(30, int)))
        if bias:
            pm.Potential("bias", bias * mu)  # which the simulation knows nothing of
        return APM(marginalize="latent"), simulator(model)


def biased_control():
    """A likelihood that is tilted so as to move mu by about 0.4 posterior standard deviations."""
    return derived_blocks(bias=1.2)


def derived_series():
    with pm.Model() as model:
        rho, sigma = pm.Beta("rho", 6, 2), pm.Gamma("sigma", 4, 10)
        latent = pm.AR(
            "latent", [rho], sigma, init_dist=pm.Normal.dist(0, 0.5), ar_order=1, shape=25
        )
        pm.Poisson("y", pm.math.exp(1 + latent), observed=pm.Data("observed", np.zeros(25, int)))
        return APM(marginalize="latent"), simulator(model)


def simulator(model):
    names = [rv.name for rv in model.basic_RVs]
    draws = zip(*pm.draw(model.basic_RVs, 2000, random_seed=1), strict=True)

    def simulate(rng):
        truth = dict(zip(names, next(draws), strict=True))
        return truth, truth.pop("latent"), truth.pop("y")

    return simulate


def p_value(ranks):
    """Test the ranks' mean, spread and histogram. The first two see a bias far sooner."""
    levels = stats.norm.ppf((np.arange(KEPT + 1) + 0.5) / (KEPT + 1))
    scores = [
        (f[ranks].mean() - f.mean()) / f.std() * len(ranks) ** 0.5 for f in (levels, levels**2)
    ]
    counts = np.histogram(ranks, np.linspace(0, KEPT + 1, BINS + 1))[0]
    return min(3 * min(*(2 * stats.norm.sf(np.abs(scores))), stats.chisquare(counts).pvalue), 1)


def calibrate(make, replications):
    """Return the ranks of each quantity over the replications."""
    step, simulate = make()
    model, rng, ranks = core_of(step).model, np.random.default_rng(0), {}
    for replication in range(replications):
        truth, latent, observed = simulate(rng)
        pm.set_data({"observed": observed}, model=model)
        options = {"progressbar": False, "compute_convergence_checks": False, "model": model}
        idata = pm.sample(
            KEPT * THINNING, step=step, tune=300, chains=1, random_seed=replication, **options
        )
        idata = idata.isel(draw=slice(None, None, THINNING))
        draws = {name: idata.posterior[name].values for name in truth}
        has_latent = "latent" in idata.posterior
        paths = (
            idata.posterior["latent"] if has_latent else sample_latent(idata, step, rng)
        ).values
        truth |= {"first latent": latent[0], "spread of the latents": latent.std()}
        draws |= {"first latent": paths[..., 0], "spread of the latents": paths.std(axis=-1)}
        for name, value in truth.items():
            ranks.setdefault(name, []).append(int((draws[name] < value).sum()))
        print(f"\r{make.__name__}: {replication + 1} of {replications}", end="", file=sys.stderr)
    print(file=sys.stderr)
    return ranks


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    _, axes = plt.subplots(5, 5, figsize=(11, 9), sharex=True, sharey=True, layout="constrained")
    band, least = stats.binom.interval(0.99, arguments.replications, 1 / BINS), {}
    makers = (random_effects, state_space, derived_blocks, derived_series, biased_control)
    for row, make in zip(axes, makers, strict=True):
        for axis, (name, ranks) in zip(
            row, calibrate(make, arguments.replications).items(), strict=False
        ):
            axis.axhspan(*band, color="0.88", zorder=0)
            axis.hist(ranks, np.linspace(0, KEPT + 1, BINS + 1), rwidth=0.9)
            least[make] = min(least.get(make, 1), p := p_value(ranks))
            axis.set_title(f"{name}\np = {p:.2f}", size=10)
            print(f"{make.__name__}, {name}: p = {p:.2g}")
        row[0].set(ylabel=make.__name__.replace("_", " "))
    for axis in axes[2:, 4]:
        axis.remove()
    axes[4, 2].set(xlabel="rank of the true value (grey: 99% range of a bar)")
    arguments.output.mkdir(parents=True, exist_ok=True)
    plt.savefig(arguments.output / "calibration.png", dpi=80)
    if least.pop(biased_control) > 0.001:
        raise SystemExit("The biased control has passed, so the study is too small.")
    if min(least.values()) < 0.001:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()

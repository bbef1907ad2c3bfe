"""Pictures of the adaptation and of the noise. Matplotlib is imported on first use."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.positions import checked_core, particles_near, positions_of
from pymc_apm.diagnostics.probe import Probe, Seed, Subject, climb, particles_for
from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.likelihood import Likelihood, noise_level
from pymc_apm.mcmc.optimal import INDEPENDENCE_SIGMA
from pymc_apm.mcmc.streams import SEED_LIMIT
from pymc_apm.numerics.weights import log_mean
from pymc_apm.step import groups
from pymc_apm.step.base import PseudoMarginalStep
from pymc_apm.step.groups import Result
from pymc_apm.warmup.tails import UNTAMED

_PLOTTED = ["n_particles", "sigma_hat", "target_sigma", "accept_rate"]
_PLOTTED += ["estimator_calls", "gradient_calls"]


def _plain_ticks(axis: Any) -> None:
    from matplotlib import ticker

    for set_formatter in (axis.set_major_formatter, axis.set_minor_formatter):
        set_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.5)))
    low, high = axis.get_view_interval()
    if high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 4 * low else "all"))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.set_minor_formatter(ticker.NullFormatter())


def plot_adaptation(idata: Result, *, x: str = "draws") -> Array:
    """Plot each chain's N, σ̂ against its target, and acceptance rate, over the whole run.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result sampled with ``discard_tuned_samples=False``. Without its warm-up, only the kept
        draws are shown, under a note that says so.
    x : {"draws", "calls"}, default "draws"
        The horizontal axis. Calls are those of the estimator and of the gradient. They measure the
        work, of which the first draws of warm-up hold far more than their share.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The three panels.
    """
    import matplotlib.pyplot as plt

    if x not in ("draws", "calls"):
        raise ValueError(f'x must be "draws" or "calls", got {x!r}.')
    steps, tune = [[kept] for kept in groups.step_statistics(idata)], 0
    if groups.group(idata, "warmup_sample_stats") is not None:
        warmups = groups.step_statistics(idata, "warmup_sample_stats")
        for parts, warmup in zip(steps, warmups, strict=True):
            parts.insert(0, warmup)
            tune = warmup.sizes["draw"]
    figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
    ends = []  # of each chain's warm-up
    for number, parts in enumerate(steps):
        whole = xr.concat([part[_PLOTTED] for part in parts], "draw")
        for chain in whole["chain"].values:
            of_chain = whole.sel(chain=chain)
            calls = (of_chain["estimator_calls"] + of_chain["gradient_calls"]).values.cumsum()
            places = calls if x == "calls" else np.arange(calls.size)
            label = f"chain {chain}" + (f", step {number}" if len(steps) > 1 else "")
            _draw_chain(axes, label, places, of_chain)
            ends.append(calls[tune - 1] if x == "calls" else tune)

    axes[0].set(ylabel="particles N", yscale="log")
    axes[1].set(ylabel="noise σ̂ (dashed: target)")
    sigmas = np.concatenate([line.get_ydata() for line in axes[1].lines])
    if (sigmas[np.isfinite(sigmas)] > 0).all():
        axes[1].set_yscale("log")
        _plain_ticks(axes[1].yaxis)
    _plain_ticks(axes[0].yaxis)
    axes[2].set(ylabel="acceptance rate", xlabel="calls" if x == "calls" else "draw", ylim=(0, 1))
    if tune:
        for axis in axes:
            axis.axvspan(0, max(ends), color="0.93", zorder=0, label="warm-up")
    elif steps[0][0].attrs.get("tuning_steps", 1):
        figure.suptitle(
            "Warm-up was not kept. To see it, sample with discard_tuned_samples=False.", size=10
        )
    axes[0].legend(ncols=5, fontsize="small")
    return axes


def _draw_chain(axes: Array, label: str, x: Array, chain: xr.Dataset) -> None:
    n, sigma, target, rate = (chain[name].values for name in _PLOTTED[:4])
    colour = axes[0].plot(x, n, drawstyle="steps-post", label=label)[0].get_color()
    axes[1].plot(x, sigma, drawstyle="steps-post", color=colour)
    axes[1].plot(x, target, drawstyle="steps-post", color=colour, ls="--", lw=1)
    bins = np.array_split(np.arange(rate.size), max(1, min(60, rate.size // 10)))
    axes[2].plot([x[b].mean() for b in bins], [rate[b].mean() for b in bins], color=colour)


def plot_noise(
    estimator: Subject,
    params: Values | None = None,
    *,
    target_sigma: float = INDEPENDENCE_SIGMA,
    max_particles: int = 8192,
    replicates: int = 500,
    rng: Seed = None,
) -> Array:
    """Plot an estimator's noise against N, and its shape at the N that meets the target.

    Parameters
    ----------
    estimator, params, target_sigma, max_particles, rng
        As for `check_estimator`.
    replicates : int, default 500
        Estimates in the histogram; each point of the curve gets a fifth as many.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The two panels.
    """
    import matplotlib.pyplot as plt

    target_sigma = positive_number("target_sigma", target_sigma)
    count = whole_number("replicates", replicates, least=20) // 5
    probe = Probe(estimator, params, rng)
    samples = climb(probe, target_sigma / 2, whole_number("max_particles", max_particles), count)
    noise = {n: noise_level(logs) for n, logs in samples.items()}
    n = particles_for(target_sigma, noise) or max(noise)
    logs = probe(n, replicates)
    sigma, finite = noise_level(logs), logs[logs > -np.inf]
    if not 0 < sigma < np.inf:
        raise ValueError(
            f"There is no noise to plot: at N={n} the estimates are all "
            f"{'equal' if sigma == 0 else 'zero'}. check_estimator says more."
        )

    _, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    sizes = np.array(list(noise))
    axes[0].loglog(sizes, list(noise.values()), "o-", label="measured")
    axes[0].loglog(sizes, sigma * np.sqrt(n / sizes), color="0.6", ls=":", label="σ² ∝ 1/N")
    axes[0].axhline(target_sigma, color="C3", ls="--", lw=1, label=f"target, at N ≈ {n}")
    axes[0].set(xlabel="particles N", ylabel="noise σ")
    _plain_ticks(axes[0].yaxis)

    errors, hidden = finite - log_mean(logs), 1 - finite.size / logs.size
    zeros = f" ({hidden:.0%} zeros not shown)" if hidden else ""
    axes[1].hist(errors, bins=30, density=True, alpha=0.6, label=f"N = {n}{zeros}")
    grid = -(sigma**2) / 2 + sigma * np.linspace(-3.5, 3.5, 200)
    normal = stats.norm.pdf(grid, -(sigma**2) / 2, sigma)
    axes[1].plot(grid, normal, "k", lw=1, label="N(−σ²/2, σ²)")
    axes[1].set(xlabel="log estimate − log of the mean estimate", ylabel="density")
    for axis in axes:
        axis.legend(fontsize="small")
    return axes


def plot_posterior_noise(
    idata: Result, step: PseudoMarginalStep, *, points: int = 60, rng: Seed = None
) -> Array:
    """Plot the estimator's noise across the posterior, and a little beyond its last draws.

    A chain seldom enters a region where the noise is above 2.5, so a tail that ends where the noise
    climbs past that line may be cut short.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of the run.
    step : APM or PM
        The step of that run, or one built the same way.
    points : int, default 60
        Draws at which to measure the noise, from ten estimates each with the N used there.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        A panel for each parameter; of more than twelve, those along which the noise varies most.
    """
    import matplotlib.pyplot as plt

    core, rng = checked_core(step), np.random.default_rng(rng)
    positions, target = positions_of(idata, core), core.target
    rows = positions.reshape(-1, positions.shape[2])
    ends = rows[np.r_[rows.argmin(axis=0), rows.argmax(axis=0)]]
    beyond = ends + 0.15 * (ends - np.median(rows, axis=0))
    chosen = np.vstack([rng.choice(rows, whole_number("points", points)), ends, beyond])
    chosen = chosen[[target.evaluate(point)[0] > -np.inf for point in chosen]]
    sizes = particles_near(chosen, positions, idata)
    likelihood = Likelihood(core.estimator, target.describe)
    likelihood.forgives = True

    def noise_at(point: Array, n: int) -> float:
        seeds = rng.integers(SEED_LIMIT, size=10).tolist()
        logs = [likelihood.estimate(target.evaluate(point)[1], n, seed, point) for seed in seeds]
        return noise_level(logs)

    noise = np.clip(list(map(noise_at, chosen, sizes.tolist())), 1e-3, 1e3)
    natural = [target.natural.values(point) for point in chosen]
    columns = {
        f"{name}{list(index) or ''}": np.array([values[name][index] for values in natural])
        for name, example in natural[0].items()
        for index in np.ndindex(example.shape)
    }
    ranks = stats.rankdata(noise) - (noise.size + 1) / 2
    shown = sorted(columns, key=lambda name: -abs(stats.rankdata(columns[name]) @ ranks))[:12]
    width = min(len(shown), 3)
    figure, axes = plt.subplots(
        -(-len(shown) // width), width, sharey=True, squeeze=False, layout="constrained"
    )
    figure.set_size_inches(1.5 + 3 * width, 3 * len(axes))
    for axis, name in zip(axes.flat, filter(shown.__contains__, columns), strict=False):
        dots = axis.scatter(
            columns[name], noise, c=sizes, s=16, norm="log", vmin=sizes.min(), vmax=2 * sizes.max()
        )
        axis.axhline(UNTAMED, color="C3", ls="--", lw=1)
        axis.set(xlabel=name, yscale="log")
    for axis in axes.flat[len(shown) :]:
        axis.set_visible(False)
    for axis in axes[:, 0]:
        axis.set_ylabel("noise σ")
        _plain_ticks(axis.yaxis)
    figure.colorbar(dots, ax=axes, label="particles N")
    return axes.ravel()[: len(shown)]

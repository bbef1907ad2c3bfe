"""A quick look at an estimator before a long run."""

import math
import textwrap
from dataclasses import dataclass, field

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.diagnostics.probe import Probe, Seed, Subject, climb, particles_for
from pymc_apm.diagnostics.units import heavy_units, noisy_units
from pymc_apm.mcmc.checks import positive_number, whole_number
from pymc_apm.mcmc.estimator import Values
from pymc_apm.mcmc.likelihood import noise_level
from pymc_apm.mcmc.optimal import INDEPENDENCE_SIGMA
from pymc_apm.numerics.weights import log_mean, upper_tail_shape
from pymc_apm.warmup.noise import NOISELESS

_BIAS_SIGMA = 1.1  # noisy enough to show a bias, quiet enough for a mean of weights to be reliable
_HEAVY_SHAPE = 0.55  # a Pareto shape above 0.5 means infinite variance
_UNIT_REPEATS, _UNIT_WEIGHTS = 60, 10_000  # the fewest, to judge each unit by
_BLIND_SPOTS = (
    "This check cannot detect a bias that is the same at every N (a wrong model or a missing "
    "factor), a small bias, weights too rare to have come up, or anything at other parameter "
    "values."
)


@dataclass(repr=False)
class EstimatorCheck:
    """What `check_estimator` found. Printing it gives the report.

    Attributes
    ----------
    noise : dict
        σ̂ for each N tried.
    n_particles : int or None
        The suggested N; None if no N tried was enough.
    problems : dict
        A sentence for each problem found, under the keys ``"noise"``, ``"zeros"``, ``"tails"``,
        ``"randomness"`` and ``"bias"``. Empty if there is none.
    """

    noise: dict[int, float]
    n_particles: int | None
    problems: dict[str, str] = field(default_factory=dict)
    _notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        table = [f"{n:>8}  {sigma:8.2f}" for n, sigma in self.noise.items()]
        verdict = [f"PROBLEM: {text}" for text in self.problems.values()] or ["No problem found."]
        paragraphs = [textwrap.fill(text, 90) for text in (*self._notes, *verdict, _BLIND_SPOTS)]
        return "\n".join(["       N   noise σ", *table, "", *paragraphs])


def check_estimator(
    estimator: Subject,
    params: Values | None = None,
    *,
    target_sigma: float = INDEPENDENCE_SIGMA,
    max_particles: int = 8192,
    replicates: int = 500,
    rng: Seed = None,
) -> EstimatorCheck:
    """Run an estimator at one point with several N, and report what could spoil a long run.

    If it returns `Particles`, the report names the units that cause the noise or have heavy tails.

    Parameters
    ----------
    estimator : callable or step
        An ``estimator(params, n, rng)``, or an `APM` or `PM` step that holds one.
    params : dict
        The point, best near the posterior mean. For a step, these are values of its variables,
        and any left out take the model's initial value.
    target_sigma : float, default 0.92
        The noise that the suggested N gives.
    max_particles : int, default 8192
        The largest N to try.
    replicates : int, default 500
        Estimates at each of the two N used to test for bias; other N get a fifth as many.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    EstimatorCheck
        Print it to read the report.
    """
    target_sigma = positive_number("target_sigma", target_sigma)
    max_particles = whole_number("max_particles", max_particles, least=8)
    replicates = whole_number("replicates", replicates, least=100)
    probe = Probe(estimator, params, rng)
    samples = climb(probe, min(target_sigma, _BIAS_SIGMA), max_particles, replicates // 5)
    ladder = {n: noise_level(logs) for n, logs in samples.items()}
    small = min(particles_for(_BIAS_SIGMA, ladder) or max_particles, max_particles // 4)
    small, large = max(small, 2), 4 * max(small, 2)
    samples |= {n: probe(n, replicates) for n in (small, large)}
    samples = dict(sorted(samples.items()))

    noise = {n: noise_level(logs) for n, logs in samples.items()}
    check = EstimatorCheck(noise, particles_for(target_sigma, noise))
    check._notes.append(f"Checked at {probe.where}.")
    _check_noise(check, target_sigma)
    _check_zeros(check, samples, probe)
    _check_randomness(check, probe, large)
    everything = np.concatenate(list(samples.values()))
    if everything.min() >= 0 and 0 < everything.max() < 0.1:
        check.problems["bias"] = (
            "Every value is small and positive, as a likelihood is. Return its log instead."
        )
    elif noise[large] <= NOISELESS:
        _check_constancy(check, samples)
    elif noise[large] < math.inf:
        _check_tails(check, samples[large], large)
        _check_bias(check, samples, small, large)
    _check_units(check, probe, small)
    return check


def _check_units(check: EstimatorCheck, probe: Probe, n: int) -> None:
    repeats, labels = probe.particles(n, max(_UNIT_REPEATS, _UNIT_WEIGHTS // n))
    if not repeats:
        return
    if noisy := noisy_units(repeats, labels):
        check._notes.append(noisy)
    if heavy := heavy_units(repeats, labels):
        check.problems["tails"] = (
            f"The weights have a heavy upper tail in these units: {heavy}. The chain may stick "
            "after a lucky one. Look for outliers there, and move or widen their proposal."
        )


def _check_noise(check: EstimatorCheck, target: float) -> None:
    usable = {n: sigma for n, sigma in check.noise.items() if NOISELESS < sigma < math.inf}
    power = None
    if len(usable) >= 2:
        sizes, sigmas = np.log(list(usable.items())[-4:]).T
        power = -2 * np.polyfit(sizes, sigmas, 1)[0]
        check._notes.append(
            f"The variance of the log estimate goes as N^{-power:.1f}; plain averaging gives "
            "N^-1, and steeper is better."
        )
    largest = max(check.noise)
    if check.n_particles is not None:
        check._notes.append(f"Suggested N: {check.n_particles}, for a noise of {target:.2f}.")
    elif power is not None and power < 0.15:
        check.problems["noise"] = (
            f"The noise does not fall as N grows; it is {check.noise[largest]:.2f} at N={largest}. "
            "Check that each of the n particles gets its own random numbers (is a size= missing?)."
        )
    elif power is not None:
        check.problems["noise"] = (
            f"The noise is still {check.noise[largest]:.2f} at N={largest}. Check a point nearer "
            "the posterior, improve the estimator's proposal, or raise max_particles."
        )


def _check_zeros(check: EstimatorCheck, samples: dict[int, Array], probe: Probe) -> None:
    shares = {n: float(np.mean(logs == -np.inf)) for n, logs in samples.items()}
    largest = max(shares)
    if any(shares.values()):
        listed = ", ".join(f"{share:.0%} at N={n}" for n, share in shares.items() if share)
        check._notes.append(f"Estimates of zero, which are rejected and count as noise: {listed}.")
    if shares[largest] > 0.5:
        check.problems["zeros"] = (
            f"{shares[largest]:.0%} of the estimates are zero even at N={largest}. Check a point "
            "nearer the posterior, and that the estimator works in log space. "
            + probe.explain_zero(largest)
        ).strip()


def _check_randomness(check: EstimatorCheck, probe: Probe, n: int) -> None:
    seeds = probe.seeds(10)
    if not np.allclose(probe.at_seeds(n, seeds), probe.at_seeds(n, seeds), rtol=1e-10):
        check.problems["randomness"] = (
            "Some randomness does not come from rng: the same seed gave different estimates. "
            "Chains could share their noise, and random_seed would not reproduce a run. Draw from "
            "the rng argument, and seed outside code with rng.integers(2**32)."
        )


def _check_constancy(check: EstimatorCheck, samples: dict[int, Array]) -> None:
    check._notes.append("The estimator has no noise here.")
    values = [logs[0] for n, logs in samples.items() if check.noise[n] <= NOISELESS]
    if np.ptp(values) > 1e-6:
        check.problems["bias"] = (
            "The estimate ignores rng, yet changes with N, so it is biased. If the estimator seeds "
            "a generator of its own, draw from the rng argument instead."
        )


def _check_tails(check: EstimatorCheck, logs: Array, n: int) -> None:
    shape = upper_tail_shape(logs, math.ceil(len(logs) / 6))
    if shape > _HEAVY_SHAPE:
        check.problems["tails"] = (
            f"The estimates have a heavy upper tail (Pareto shape {shape:.2f} at N={n}; above 0.5 "
            "the variance is infinite), so the chain may stick after a lucky one. Give the "
            "estimator's proposal heavier tails than its target."
        )


def _level(logs: Array) -> tuple[float, float]:
    """Return the log of the mean estimate, and the variance of that."""
    level = log_mean(logs)
    return level, np.exp(logs - level).var(ddof=1) / logs.size


def _check_bias(check: EstimatorCheck, samples: dict[int, Array], small: int, large: int) -> None:
    advice = (
        "The estimator is biased, and the posterior would be wrong. Return the log of the mean "
        "weight, logsumexp(log_weights) - log(n), not a mean of logs or the log of a sum."
    )
    # By Markov's inequality, an unbiased estimate exceeds e³ times its mean less than 5% of the
    # time. This holds at any noise level.
    fewest = min(samples)
    if np.mean(samples[fewest] > samples[large].max() + 3) > 0.1:
        check.problems["bias"] = (
            f"Estimates at N={fewest} are often far above all at N={large}. {advice}"
        )
        return
    if not check.noise[small] < 2:
        check._notes.append("The noise is too large for a close test of bias.")
        return
    first, first_variance = _level(samples[small])
    second, second_variance = _level(samples[large])
    score = (first - second) / np.sqrt(first_variance + second_variance)
    # A sample that misses a rare large weight has too low a mean, so that side needs more.
    if score > 3.7 or (score < -6 and "tails" not in check.problems):
        check.problems["bias"] = (
            f"The mean estimate changes with N: its log is {first:.2f} at N={small} and "
            f"{second:.2f} at N={large}, {abs(score):.0f} standard errors apart. {advice}"
        )

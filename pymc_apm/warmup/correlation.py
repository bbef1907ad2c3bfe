"""Choosing ρ and N together for the correlated pseudo-marginal chain.

ρ holds the noise of the log ratio at its target. N then trades cost against a slow part of the
chain: the normals tilt the likelihood, and the tilt fades only as fast as they are renewed. That
adds an inefficiency proportional to 1 / N², so N × inefficiency is least when it equals the rest
(after Deligiannidis, Doucet and Pitt 2018).
"""

import math
from dataclasses import replace

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.mcmc.sampler import Sampler
from pymc_apm.mcmc.state import Tuning
from pymc_apm.warmup.history import History
from pymc_apm.warmup.noise import NoiseModel, measured
from pymc_apm.warmup.run import Run

FIRST_CORRELATION = 0.9
_LEAST_RENEWAL = 1e-3  # of 1 - ρ
_WORTH_CHANGING = 1.5  # a factor on N; each change costs a new burn-in of the normals


def tuned_correlation(
    run: Run,
    tuning: Tuning,
    model: NoiseModel,
    centre: Array,
    count: int,
    history: History | None,
) -> Tuning:
    """Return the next ρ, and N unless it is fixed. ``history`` is None before the posterior."""
    assert tuning.correlation is not None
    sampler, settings = run.sampler, run.settings
    n, sigma, renewal = tuning.n_particles, tuning.sigma_hat, 1 - tuning.correlation
    wanted, growth = renewal / model.factor(tuning.target_sigma), 1.0
    if settings.learns_particles:
        if history is not None and run.options.balances_correlation:
            # Past 1 / wanted, independent estimates would already be quiet enough.
            growth = min(_balance(sampler, count, history, min(wanted, 1.0)), 1 / wanted)
        if abs(math.log(growth)) < math.log(_WORTH_CHANGING):
            growth = 1.0
        growth = max(growth, _LEAST_RENEWAL / wanted)
        growth = np.clip(round(n * growth), settings.least_particles, settings.max_particles) / n

    new_renewal = float(np.clip(wanted * growth, _LEAST_RENEWAL, 1.0))
    if growth == 1 and abs(new_renewal - renewal) < 1e-12:
        return tuning
    if growth != 1:  # the model holds only roughly across N
        model.weight = 0.0
    tuning = replace(tuning, correlation=1 - new_renewal, n_particles=round(n * growth))
    tuning = measured(sampler, tuning, centre, count)
    model.changed(run, growth * renewal / new_renewal, sigma, tuning.sigma_hat, count)
    return tuning


def _balance(sampler: Sampler, count: int, history: History, renewal: float) -> float:
    """Return the factor for N that balances the slow and the fast part of the inefficiency."""
    window, rows = history.windows[-1], history.rows()
    acceptance = (window.walks.acceptance + window.fits.acceptance + 1) / window.count
    fast = max(4 * rows.shape[1] * window.count / (window.squared_jumps + 1) - 1, 1)
    tilt = _tilt_variance(sampler, rows, count // 2)
    if math.isnan(tilt):
        return 1.0
    # An upper bound, which leaves a margin: ESS estimates tend to miss the slow part.
    slow = 2 * tilt / (renewal * acceptance)
    return float(np.clip(math.sqrt(slow / fast), 0.25, 4))


def _tilt_variance(sampler: Sampler, rows: Array, count: int) -> float:
    """Return the variance, over the normals, of the estimate's slope per posterior sd.

    Slopes are taken between recent draws, as the noise elsewhere may be anything.
    """
    pairs = sampler.stream.generator().choice(rows, size=(count, 2))
    seeds, squares, lengths = iter(sampler.stream.seeds(2 * count)), 0.0, 0.0
    for first, second in pairs:
        rises = []
        for _ in range(2):
            here = sampler.estimate(first, next(seeds), sampler.tuning)
            there = sampler.repeat(replace(here, position=second))
            rises.append(there.log_estimate - here.log_estimate)
        if all(map(math.isfinite, rises)):
            squares += (rises[0] - rises[1]) ** 2 / 2
            lengths += sampler.tuning.proposal.squared_length(second - first)
    return squares / lengths if lengths else math.nan

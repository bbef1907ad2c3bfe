"""Importance sampling for a normal random intercept, compiled.

Up to a constant, every family's log-likelihood for a row is ``y * x - size * b(x)`` with
``x = eta + u``, where b is exp (Poisson) or softplus (the others). Rows arrive sorted by group,
and group g has the rows from ``starts[g]`` up to ``starts[g + 1]``. Effects are standardised:
``u = sd * v``. ``table`` is that of `odds`, or empty.
"""

import math

import numpy as np

from pymc_apm.arrays import Array
from pymc_apm.estimators.effects.odds import add_derivatives, subtract_softplus
from pymc_apm.numerics.caching import cached
from pymc_apm.numerics.vector_math import FAST, exp, log, softplus

_kernel = cached(**FAST)

# The logistic proposal's scale, in standard deviations of the Laplace approximation. It is twice
# what would match the variance: a weight that fades smoothly to zero at both ends of the
# quantiles is what evenly spaced points average best.
_LOGISTIC_SCALE = 1.12
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_HUGE = 1e150


@_kernel
def _spread(eta: Array, group: Array, sd: float, effects: Array, out: Array) -> None:
    for row in range(eta.size):
        out[row] = eta[row] + sd * effects[group[row]]


@_kernel
def _derivatives(x: Array, size: Array, poisson: bool, first: Array, second: Array) -> None:
    if poisson:
        for row in range(x.size):
            first[row] = second[row] = exp(min(x[row], 300.0))
        return
    for row in range(x.size):
        small = exp(-abs(x[row]))
        large = 1 / (1 + small)
        first[row] = size[row] * (large if x[row] > 0 else small * large)
        second[row] = size[row] * small * large * large


@_kernel
def find_modes(
    eta: Array,
    size: Array,
    group: Array,
    totals: Array,
    sd: float,
    poisson: bool,
    table: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """Return each group's mode and the curvature there, by Newton's method within a bracket.

    The search always starts from zero. A start from the previous call would be faster, but would
    make the estimate depend on the chain's past.
    """
    groups = totals.size
    mode, curvature, slope = np.zeros(groups), np.empty(groups), np.empty(groups)
    low, high, last = np.empty(groups), np.empty(groups), np.full(groups, np.inf)
    x, first, second = np.empty(eta.size), np.empty(eta.size), np.empty(eta.size)
    for iteration in range(200):
        slope[:] = 0.0
        curvature[:] = 0.0
        if table.size:
            add_derivatives(table, sd, mode, slope, curvature)
        else:
            _spread(eta, group, sd, mode, x)
            _derivatives(x, size, poisson, first, second)
            for row in range(eta.size):
                slope[group[row]] += first[row]
                curvature[group[row]] += second[row]
        unfinished = 0
        for g in range(groups):
            here = mode[g]
            gradient = sd * (totals[g] - slope[g]) - here
            curvature[g] = 1 + sd * sd * curvature[g]
            if iteration == 0:  # the curvature is at least 1, which bounds the distance
                low[g], high[g] = min(gradient, 0.0), max(gradient, 0.0)
            low[g] = here if gradient > 0 else low[g]
            high[g] = here if gradient < 0 else high[g]
            step = gradient / curvature[g]
            if step * step * max(curvature[g], sd * sd) > tolerance * tolerance:
                unfinished += 1
                if not low[g] <= here + step <= high[g] or abs(step) > 0.75 * last[g]:
                    # Halving in asinh crosses any number of orders of magnitude quickly.
                    middle = 0.5 * (math.asinh(sd * low[g]) + math.asinh(sd * high[g]))
                    step = math.sinh(middle) / sd - here
            mode[g], last[g] = here + step, abs(step)
        if not unfinished:
            break
    return mode, curvature


@_kernel
def logistic_particles(mode: Array, curvature: Array, shift: Array, n: int) -> tuple[Array, Array]:
    """Return evenly spaced quantiles of a logistic at each mode, and log prior / proposal.

    One uniform ``shift`` per group moves all n quantiles, so a particle picked at random is a
    draw from the logistic and the estimate is unbiased. The logistic's tails are heavier than
    the prior's, so the weights are bounded.
    """
    effects, log_weights = np.empty((n, mode.size)), np.empty((n, mode.size))
    width = _LOGISTIC_SCALE / np.sqrt(curvature)
    offset = np.empty(mode.size)
    for g in range(mode.size):
        offset[g] = log(width[g] * n * n) - _LOG_ROOT_2PI
    for i in range(n):
        row_effects, row_weights = effects[i], log_weights[i]
        for g in range(mode.size):
            below = log(max(i + shift[g], 1e-17))
            above = log(max(n - i - shift[g], 1e-17))
            effect = mode[g] + width[g] * (below - above)
            row_effects[g] = effect
            row_weights[g] = offset[g] - 0.5 * effect * effect - below - above
    return effects, log_weights


@_kernel
def normal_particles(mode: Array, normals: Array) -> tuple[Array, Array]:
    """Return draws from the prior shifted to each mode, and log prior / proposal."""
    effects = normals + mode
    return effects, 0.5 * (normals * normals - effects * effects)


@_kernel
def add_log_likelihood(
    eta: Array,
    size: Array,
    group: Array,
    totals: Array,
    sd: float,
    poisson: bool,
    table: Array,
    effects: Array,
    log_weights: Array,
) -> None:
    """Add to each log weight the part of its group's log-likelihood that depends on the effect."""
    x = np.empty(eta.size)
    for i in range(effects.shape[0]):
        row_effects, row_weights = effects[i], log_weights[i]
        for g in range(totals.size):
            row_weights[g] += totals[g] * sd * row_effects[g]
        if table.size and subtract_softplus(table, sd, row_effects, row_weights):
            continue
        _spread(eta, group, sd, row_effects, x)
        if poisson:
            for row in range(x.size):
                x[row] = min(exp(x[row]), _HUGE) + _HUGE * max(x[row] - 345.0, 0.0)
        else:
            for row in range(x.size):
                x[row] = size[row] * softplus(x[row])
        for row in range(x.size):
            row_weights[group[row]] -= x[row]


@_kernel
def log_mean_weights(log_weights: Array) -> Array:
    """Return the log of each group's mean weight."""
    n, groups = log_weights.shape
    largest, total = log_weights[0].copy(), np.zeros(groups)
    for i in range(1, n):
        row = log_weights[i]
        for g in range(groups):
            largest[g] = max(largest[g], row[g])
    for i in range(n):
        row = log_weights[i]
        for g in range(groups):
            total[g] += exp(row[g] - largest[g])
    for g in range(groups):
        total[g] = largest[g] + log(total[g] / n)
    return total


@_kernel
def gather(
    eta: Array,
    rows: Array,
    offset: float,
    response: Array,
    size: Array,
    poisson: bool,
    group: Array,
    groups: int,
) -> tuple[Array, Array]:
    """Return ``eta[rows] - offset`` and each group's sum of response × that; NaN is passed on.

    Clipping at ±1e8 keeps 0 × inf out of the sums. Out there a row's log-likelihood is linear in
    eta, so what the clip takes from a row that contradicts it goes straight into the sum.
    """
    sorted_eta, linear = np.empty(rows.size), np.zeros(groups)
    for row in range(rows.size):
        value = eta[rows[row]] - offset
        if abs(value) > 1e8:
            against = (
                response[row] if value < 0 else np.inf if poisson else size[row] - response[row]
            )
            if against > 0:
                linear[group[row]] -= against * (abs(value) - 1e8)
            value = math.copysign(1e8, value)
        sorted_eta[row] = value
        linear[group[row]] += response[row] * value
    return sorted_eta, linear


@_kernel
def pool_rates(eta: Array, starts: Array) -> Array:
    """Return the log of each group's summed exp(eta): all that a Poisson group's weights need."""
    pooled = np.empty(starts.size - 1)
    for g in range(pooled.size):
        rows = eta[starts[g] : starts[g + 1]]
        largest, total = rows.max(), 0.0
        for value in rows:
            total += exp(value - largest)
        pooled[g] = largest + log(total)
    return pooled

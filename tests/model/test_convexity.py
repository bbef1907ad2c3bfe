"""A count with a peak at each end has both covered, and the usual counts are not searched."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from tests.marginal.brute_force import z_of_mean
from tests.marginal.subject import Subject

N, S = 400_000, 0.2
K = np.arange(N + 1)
FLAT = np.full(N + 1, -np.log(N + 1))


def uniform():
    return pm.DiscreteUniform("k", 0, N)


def with_potential(k, term):
    pm.Potential("term", term(k))
    return k


def as_a_share(s):
    k = uniform()
    return with_potential(k, lambda k: pm.logp(pm.Beta.dist(s, s), (k + 0.5) / (N + 1)))


def beta_binomial(alpha, beta):
    return stats.betabinom.logpmf(K, N, alpha, beta)


#: Each makes the count from a parameter s, and gives its log density at s = S.
TWO_PEAKS = {
    "constant shapes": (lambda s: pm.BetaBinomial("k", 0.2, 0.2, N), lambda: beta_binomial(S, S)),
    "shapes that move": (
        lambda s: pm.BetaBinomial("k", s, 2 * s, N),
        lambda: beta_binomial(S, 0.4),
    ),
    "upper end": (lambda s: pm.BetaBinomial("k", 2, s, N), lambda: beta_binomial(2, S)),
    "lower end": (lambda s: pm.BetaBinomial("k", s, 2, N), lambda: beta_binomial(S, 2)),
    "beta density": (as_a_share, lambda: FLAT + stats.beta.logpdf((K + 0.5) / (N + 1), S, S)),
    "square": (
        lambda s: with_potential(uniform(), lambda k: 2000 * s * (k / N - 0.5) ** 2),
        lambda: FLAT + 2000 * S * (K / N - 0.5) ** 2,
    ),
    "product": (
        lambda s: with_potential(uniform(), lambda k: -500 * s * (k / N) * (1 - k / N)),
        lambda: FLAT - 500 * S * (K / N) * (1 - K / N),
    ),
}


def subject_of(count):
    with pm.Model() as model:
        s = pm.LogNormal("s")
        pm.Normal("y", s + 3 * count(s) / N, 1, observed=2.0)
    return Subject(model, ["k"], s_log__=np.log(S))


@pytest.mark.parametrize("name", TWO_PEAKS)
def test_a_typical_estimate_covers_both_ends(name):
    count, log_density = TWO_PEAKS[name]
    subject, logs = subject_of(count), log_density() + stats.norm.logpdf(2, S + 3 * K / N)
    estimates, draws = subject.estimates(1, 500)
    exact, upper = special.logsumexp(logs), special.softmax(logs)[N // 2 :].sum()
    assert z_of_mean(estimates, exact) < 4 and estimates.std() < 0.15
    assert abs((draws >= N // 2).mean() - upper) < 4 * np.sqrt(upper * (1 - upper) / 500)
    assert subject.engine.analysis.leading.listing()[1].max() < 500


def detected(k, s):
    pm.Binomial("seen", k, s / (1 + s), observed=[3, 5])
    return k


def left_over(s):
    k = pm.Binomial("k", N, s / (1 + s))
    detected(N - k, s)
    return k


def overdispersed(s):
    k = pm.Poisson("k", 100 * s)
    pm.BetaBinomial("seen", s, s, k, observed=3)
    return k


ONE_PEAK = {
    "N-mixture": lambda s: detected(pm.Poisson("k", 100 * s), s),
    "negative binomial": lambda s: detected(pm.NegativeBinomial("k", 100 * s, s), s),
    "binomial": lambda s: detected(pm.Binomial("k", N, s / (1 + s)), s),
    "uniform": lambda s: detected(uniform(), s),
    "removal": left_over,
    "beta-binomial detection": overdispersed,
    "beta-binomial with large shapes": lambda s: pm.BetaBinomial("k", 2.5, 1.5, N),
    "negative binomial with a limit": lambda s: with_potential(
        pm.NegativeBinomial("k", 100 * s, s), lambda k: pt.switch(k > N, -np.inf, 0)
    ),
}


@pytest.mark.parametrize("name", ONE_PEAK)
def test_the_usual_counts_are_neither_listed_nor_searched(name):
    intervals = subject_of(ONE_PEAK[name]).engine.analysis.leading._intervals
    assert intervals.has_window.any() and not intervals.is_searched.any()

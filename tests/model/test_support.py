"""The usual models of counts must get one window each, or they would be many times slower."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_apm.model import support
from tests.marginal.subject import subject_of

Y = np.array([[1, 0, 3], [2, 2, 0]])


def counts(s):
    return pm.Poisson("n", s, shape=2)[:, None]


def open_population(s):
    first, share = pm.Poisson("n", s, shape=2), s / (1 + s)
    second = pm.Binomial("survivors", first, share) + pm.Poisson("recruits", s, shape=2)
    pm.Binomial("y", pt.stack([first, second, second], 1), share, observed=Y)


PLAIN = {
    "N-mixture": lambda s: pm.Binomial("y", counts(s), pm.math.invlogit(s), observed=Y),
    "overdispersed": lambda s: pm.Binomial(
        "y", pm.NegativeBinomial("n", mu=s, alpha=s, shape=(2, 1)), s / (1 + s), observed=Y
    ),
    "zero-inflated": lambda s: pm.Binomial(
        "y", pm.ZeroInflatedPoisson("n", s / (1 + s), s, shape=(2, 1)), s / (1 + s), observed=Y
    ),
    "Royle-Nichols": lambda s: pm.Binomial("y", 5, 1 - (s / (1 + s)) ** counts(s), observed=Y),
    "Poisson": lambda s: pm.Poisson("y", s * counts(s), observed=Y),
    "negative binomial": lambda s: pm.NegativeBinomial("y", s * counts(s) + 0.1, s, observed=Y),
    "normal": lambda s: pm.Normal("y", s * counts(s), s, observed=Y),
    "beta-binomial": lambda s: pm.BetaBinomial("y", s, s, counts(s), observed=Y),
    "open population": open_population,
}
JAGGED = {
    "folded": lambda s: pm.Normal("y", (counts(s) - 50) ** 2, observed=Y),
    "hump": lambda s: pm.Normal("y", (n := counts(s)) * pt.exp(-s * n), observed=Y),
    "periodic": lambda s: pm.Normal("y", pt.cos(s * counts(s)), observed=Y),
    "threshold": lambda s: pm.Normal("y", pt.switch(counts(s) > 900, s, 0), observed=Y),
    "outliers": lambda s: pm.StudentT("y", 3, mu=counts(s) - 900, observed=Y),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN | JAGGED)
def test_only_jagged_densities_are_searched_widely(name, monkeypatch):
    found, judge = [], support.may_have_several_peaks
    monkeypatch.setattr(
        support, "may_have_several_peaks", lambda *a: found.append(judge(*a)) or found[-1]
    )
    subject_of((PLAIN | JAGGED)[name])
    assert found[0].any() == (name in JAGGED)

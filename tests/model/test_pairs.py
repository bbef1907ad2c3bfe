"""A term over all pairs is refused before it is built, and nothing else is refused with it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_apm import APM
from pymc_apm.expression import tensors
from pymc_apm.expression.limits import Unsupported
from pymc_apm.model import ordering, pairs, translate
from pymc_apm.model.density import Density
from pymc_apm.model.terms import Refusal

N = 12
LINKS = np.random.default_rng(0).integers(2, size=(N, N))
UPPER, ALL = np.triu_indices(N, 1), ~np.eye(N, dtype=bool)
CHAIN = np.eye(N, k=1, dtype=bool)
EDGES, NEIGHBOURS = np.nonzero(CHAIN), CHAIN | CHAIN.T
FIRST = np.tile(np.arange(N) == 0, (N, 1))
switch = pm.math.switch


def gaps(u):
    return u[:, None] - u


def links(logit, where=...):
    pm.Bernoulli("y", logit_p=logit, observed=LINKS[where])


def potential(values):
    pm.Potential("y", -values.sum())


#: Each gives the ties that must be found: no fewer, and above all no more.
CONTINUOUS = {
    "differences": (lambda u: links(gaps(u)), ALL),
    "outer product": (lambda u: links(pt.outer(u, u)), ALL),
    "einsum": (lambda u: links(pt.einsum("i,j->ij", u, u)), ALL),
    "indices": (lambda u: links(u[UPPER[0]] - u[UPPER[1]], UPPER), ALL),
    "indexed afterwards": (lambda u: links(gaps(u)[UPPER], UPPER), ALL),
    "potential": (lambda u: potential(pt.triu(pt.maximum(gaps(u), 0) ** 2 + gaps(u) ** 2)), ALL),
    "counts": (lambda u: pm.Poisson("y", pt.exp(u)[:, None] * pt.exp(u), observed=LINKS), ALL),
    "mixture": (lambda u: pm.ZeroInflatedPoisson("y", 0.5, pt.exp(gaps(u)), observed=LINKS), ALL),
    "edge list": (lambda u: links(gaps(u)[EDGES], EDGES), NEIGHBOURS),
    "edge list last": (lambda u: potential((gaps(u) ** 2).T[EDGES[::-1]]), NEIGHBOURS),
    "boolean index": (lambda u: potential((gaps(u) ** 2)[CHAIN]), NEIGHBOURS),
    "mask outside": (lambda u: potential(CHAIN * 2.0 * gaps(u) ** 2), NEIGHBOURS),
    "mask inside": (lambda u: links(CHAIN * gaps(u)), NEIGHBOURS),
    "mask above a line": (lambda u: potential(CHAIN / (1 + gaps(u) ** 2)), NEIGHBOURS),
    "mask in a factor": (lambda u: potential(CHAIN * pt.exp(u) * gaps(u) ** 2), NEIGHBOURS),
    "switch": (lambda u: potential(switch(~CHAIN, 0, gaps(u) ** 2)), NEIGHBOURS),
    "mask in a condition": (
        lambda u: potential(switch(CHAIN & (gaps(u) < 1), gaps(u) ** 2, 0)),
        NEIGHBOURS,
    ),
    "overwritten": (lambda u: potential(pt.set_subtensor((gaps(u) ** 2)[~CHAIN], 0)), NEIGHBOURS),
    "one row of sums": (lambda u: potential((gaps(u) ** 2).sum(axis=1)[0]), FIRST != FIRST.T),
    "linear": (lambda u: potential(LINKS * gaps(u)), ALL & False),
    "comparison": (lambda u: potential(switch(gaps(u) > 9, np.inf, 0)), ALL & False),
}
DISCRETE = {
    "block model": lambda z, table: table[z[:, None], z],
    "in two steps": lambda z, table: table[z][:, z],
    "same class": lambda z, table: switch(pt.eq(z[:, None], z), table[0, 0], table[0, 1]),
}


@pytest.fixture
def found(monkeypatch):
    """Take every array that is several times as long as u for a large one, and gather the ties."""
    ties = []
    monkeypatch.setattr(pairs, "_LARGE", 3 * N)
    monkeypatch.setattr(translate, "LARGEST_DENSE", 0)
    monkeypatch.setattr(ordering, "check_work", ties.append)
    return ties


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_ties_that_are_found(name, found):
    build, expected = CONTINUOUS[name]
    with pm.Model() as model:
        build(u := pm.Normal("u", shape=N))
    Density(model, [u], [])
    assert np.array_equal(found[0] if found else ALL & False, expected)


@pytest.mark.parametrize("name", DISCRETE)
def test_those_of_discrete_values(name, found):
    with pm.Model() as model:
        z = pm.Categorical("z", [0.5, 0.5], shape=N)
        links(DISCRETE[name](z, pm.Normal("table", shape=(2, 2))))
    Density(model, [z], [])
    assert np.array_equal(found[0], ALL)


def test_looking_ahead_leaves_the_coefficients_in_their_order(request):
    with pm.Model() as model:
        u, a, b = pm.Normal("u", shape=N), pm.Normal("a", 1), pm.Normal("b", 2)
        links(a * gaps(u) + (b * u).sum() + (a - b) * pt.sin(u[0]))
    before = Density(model, [u], []).trial_inputs
    ties = request.getfixturevalue("found")
    assert np.array_equal(Density(model, [u], []).trial_inputs, before) and ties


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_refuse_only_what_the_elimination_would(seed, monkeypatch):
    rng, verdicts = np.random.default_rng(seed), set()
    for _ in range(40):
        groups = rng.integers(rng.integers(1, 4), size=45)
        ties = np.triu(
            (rng.random((45, 45)) < rng.random() ** 0.5) & (groups[:, None] == groups), 1
        )
        ties = sparse.csr_array(ties | ties.T)
        order = ordering.fill_reducing(ties)
        lengths = np.diff(ordering.filled(ties[order][:, order], groups[order]).starts) - 1
        with monkeypatch.context() as patch:
            patch.setattr(ordering, "_MOST_WORK", 2000)
            try:
                ordering.check_work(ties.toarray())
                verdicts.add("passed")
            except Unsupported:
                verdicts.add("refused")
                assert np.bincount(groups[order], lengths**2).max() > 2000
    assert len(verdicts) == 2


@pytest.fixture
def largest(monkeypatch):
    """Gather the sizes of the arrays that the translation builds."""
    sizes = []
    monkeypatch.setattr(tensors, "check_entries", sizes.append)
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    "closeness", [lambda u: -pt.sqrt((gaps(u) ** 2).sum(-1) + 1), lambda u: u @ u.T]
)
def test_a_latent_space_network_is_refused_by_name_before_it_is_built(closeness, largest):
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("s"), shape=(1100, 2))
        observed = np.random.default_rng(0).integers(2, size=(1100, 1100))
        pm.Bernoulli("y", logit_p=closeness(u), observed=observed)
        with pytest.raises(Refusal, match="'y' ties more than 2,000 latent values"):
            APM(marginalize=["u"])
    assert max(largest) <= 2200

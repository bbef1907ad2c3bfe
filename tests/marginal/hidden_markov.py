"""Hidden Markov models as people write them, and the forward-backward algorithm for reference."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special, stats


def forward_backward(first, transitions, looks):
    """Return the log-likelihood, and each state's chance at each time.

    ``transitions`` holds a matrix for each step, and ``looks`` the density of each observation.
    """
    forward, total = [first * looks[0]], 0.0
    for matrix, look in zip(transitions, looks[1:], strict=True):
        total += np.log(forward[-1].sum())
        forward.append(forward[-1] / forward[-1].sum() @ matrix * look)
    backward = [np.ones(len(first))]
    for matrix, look in zip(transitions[::-1], looks[:0:-1], strict=True):
        backward.append(matrix @ (look * backward[-1]) / backward[-1].sum())
    chances = np.array(forward) * backward[::-1]
    return total + np.log(forward[-1].sum()), chances / chances.sum(axis=1, keepdims=True)


def _scanned(draw, first, *given, sequences=(), steps=None):
    def step(*arguments):
        new = draw(*arguments)
        return new, pm.pytensorf.collect_default_updates([new])

    options = {"sequences": list(sequences), "non_sequences": list(given), "n_steps": steps}
    return pytensor.scan(step, outputs_info=[first], **options)[0]


def _matrices(stay, count):
    """Return sticky transition matrices that are not symmetric, in NumPy or PyTensor."""
    leaving = special.softmax(np.arange(count) + np.diag(np.full(count, -np.inf)), axis=1)
    return stay[..., None, None] * np.eye(count) + (1 - stay[..., None, None]) * leaving


# Each takes a parameter s, and returns the states by chain and time, with a function from the value
# of s to the transition matrices by chain and step.


def by_table(s, length, count=3):
    def chain(first, table, size):
        return _scanned(lambda z, P: pm.Categorical.dist(p=P[z]), first, table, steps=length - 1)

    first = pm.Categorical("first", np.ones(count) / count)
    table = _matrices(pm.math.invlogit(s), count)
    rest = pm.CustomDist("rest", first, table, dist=chain, dtype="int64")
    return pt.concatenate([first[None], rest])[None], lambda s: _matrices(special.expit(s), count)


def by_arithmetic(s, length):
    """Colonisation and extinction at several sites."""

    def draw(z, stay):
        return pm.Bernoulli.dist(z * stay + (1 - z) * 0.2)

    def chain(first, stay, size):
        return _scanned(draw, first, stay, steps=length - 1)

    first = pm.Bernoulli("first", 0.5, shape=3)
    rest = pm.CustomDist("rest", first, pm.math.invlogit(s), dist=chain, dtype="int64")
    states = pt.concatenate([first[None], rest]).T
    return states, lambda s: np.array([[0.8, 0.2], special.expit([-s, s])])


def with_covariates(s, length):
    """Several chains at once, with a table for each step."""
    x = np.cos(np.arange(length - 1))

    def chain(first, tables, size):
        return _scanned(lambda P, z: pm.Categorical.dist(p=P[z]), first, sequences=[tables])

    first = pm.Categorical("first", np.ones(3) / 3, shape=2)
    tables = _matrices(pm.math.invlogit(s * x), 3)
    rest = pm.CustomDist("rest", first, tables, dist=chain, dtype="int64")
    return pt.concatenate([first[None], rest]).T, lambda s: _matrices(special.expit(s * x), 3)


def by_step_number(s, length):
    x = np.cos(np.arange(length - 1))

    def draw(t, z, logits):
        return pm.Categorical.dist(logit_p=logits[t, z])

    def chain(first, logits, size):
        return _scanned(draw, first, logits, sequences=[pt.arange(length - 1)])

    first = pm.Categorical("first", np.ones(3) / 3)
    logits = pt.log(_matrices(pm.math.invlogit(s * x), 3))
    rest = pm.CustomDist("rest", first, logits, dist=chain, dtype="int64")
    return pt.concatenate([first[None], rest])[None], lambda s: _matrices(special.expit(s * x), 3)


def by_occasion(s, length):
    """A Python loop, in which each individual has its own table."""
    x = np.array([-1.0, 2.0])
    tables = _matrices(pm.math.invlogit(s * x), 3)
    states = [pm.Categorical("z0", np.ones(3) / 3, shape=2)]
    for t in range(1, length):
        states.append(pm.Categorical(f"z{t}", tables[np.arange(2), states[-1]]))
    return pt.stack(states, axis=1), lambda s: _matrices(special.expit(s * x), 3)[:, None]


def from_extras(s, length):
    from pymc_extras import DiscreteMarkovChain

    first, table = pm.Categorical.dist(np.ones(3) / 3), _matrices(pm.math.invlogit(s), 3)
    states = DiscreteMarkovChain("z", P=table, init_dist=first, shape=(length,))
    return states[None], lambda s: _matrices(special.expit(s), 3)


def observed_through_noise(write, length, has_gaps=False):
    """Return a model with the parameter s, and its exact answers as a function of s."""
    with pm.Model() as model:
        s = pm.Normal("s", 0.5, 1)
        states, transitions = write(s, length)
        states, count = pm.Deterministic("states", states), transitions(np.array(0.0)).shape[-1]
        chains, means = model.eval_rv_shapes()[model.free_RVs[1].name], np.arange(count) ** 1.2
        chains = 1 if write is from_extras else (*chains, 1)[0]
        rng = np.random.default_rng(0)
        y = rng.normal(np.repeat(rng.choice(means, (chains, length)), 3, axis=1)[:, :length], 0.6)
        y[:, 2::3] = np.nan if has_gaps else y[:, 2::3]
        pm.Normal("y", pt.as_tensor(means)[states] + 0.1 * s, 0.6, observed=y)

    def exact(s):
        looks = np.nan_to_num(stats.norm.pdf(y[..., None], means + 0.1 * s, 0.6), nan=1.0)
        steps = np.broadcast_to(transitions(np.array(s)), (chains, length - 1, count, count))
        found = [
            forward_backward(np.ones(count) / count, *own) for own in zip(steps, looks, strict=True)
        ]
        return sum(own[0] for own in found), np.array([own[1] for own in found])

    return model, exact

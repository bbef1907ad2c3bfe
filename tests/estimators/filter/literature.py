"""Simulators from the literature in everyday NumPy. Each returns its parts, and params."""

import numpy as np
from scipy import stats


def measles():
    """He, Ionides and King (2010): Euler-multinomial steps, school terms, gamma noise."""

    def initial(params, n, rng):
        return (np.tile([0.03, 1e-4, 1e-4, 0], (n, 1)) * params["people"]).round().astype(int)

    def leave(count, rates, rng):
        total = rates.sum(axis=1, keepdims=True)
        chances = (1 - np.exp(-total)) * rates / total
        stay = 1 - chances.sum(axis=1, keepdims=True)
        return rng.multinomial(count, np.hstack([chances, stay.clip(0, 1)]))[:, :-1]

    def transition(params, t, x, rng):
        S, E, I, _ = x.T  # noqa: E741
        n, dt, cases = len(x), 1 / 365, 0
        for day in range(7):
            in_term = (7 * t + day) % 60 < 45
            beta = params["beta"] * (1.2 if in_term else 0.5)
            noise = rng.gamma(dt / 0.08**2, 0.08**2, n)
            force = beta * (I + 2.9) ** 0.98 / params["people"] * noise + 1e-12
            births = rng.poisson(0.02 * params["people"] * dt, n) if t % 3 else 0
            deaths = np.full(n, 0.02 * dt)
            from_S = leave(S, np.array([force, deaths]).T, rng)
            from_E = leave(E, np.array([np.full(n, 29 * dt), deaths]).T, rng)
            from_I = leave(I, np.array([np.full(n, 30 * dt), deaths]).T, rng)
            S = S + births - from_S.sum(axis=1)
            E = E + from_S[:, 0] - from_E.sum(axis=1)
            I = I + from_E[:, 0] - from_I.sum(axis=1)  # noqa: E741
            cases += from_I[:, 0]
        return np.array([S, E, I, cases]).T

    def log_observation(params, t, x, y):
        mean = 0.5 * x[:, 3]
        law = stats.norm(mean, np.sqrt(mean * (0.5 + 0.1 * mean)) + 1)
        return np.log(law.cdf(y + 0.5) - (law.cdf(y - 0.5) if y > 0 else 0) + 1e-18)

    observed = [0, 25, 31, 28, 40, 37, 44, 50]
    return locals(), {"beta": 1100.0, "people": 1e6}


def fishery():
    """Ages with Beverton and Holt's (1957) recruitment, and Baranov's catch equation."""
    weights, survey = [0.2, 0.6, 1.1, 1.5], stats.t(df=5, scale=0.3)

    def initial(params, n, rng):
        return rng.poisson(np.array([400, 250, 150, 200]), (n, 4))

    def transition(params, t, x, rng):
        fishing = params["F"] / (1 + np.exp(-2 * (np.arange(4) - 1.5)))
        survivors = rng.binomial(x.astype("int64"), np.exp(-0.2 - fishing))
        spawners = x[:, [2, 3]].sum(1)
        expected = 3 * spawners / (1 + spawners / 250)
        recruits = (expected * rng.lognormal(0, 0.3, len(x))).round().clip(min=1).astype(int)
        return np.column_stack([recruits, survivors[:, :2], survivors[:, 2:].sum(axis=1)])

    def log_observation(params, t, x, y):
        return survey.logpdf(np.log(y) - np.log(x @ np.array(weights)))

    observed = [700, 650, 690, 600, 640, 580]
    return locals(), {"F": 0.3}


def blowflies():
    """Nicholson's delay model, with the noise of Wood (2010)."""

    def initial(params, n, rng):
        return np.full((n, 4), 900, dtype=int)

    def transition(params, t, x, rng):
        n, lagged = len(x), x[:, -1]
        eggs = params["P"] * lagged * np.exp(-lagged / 400) * rng.gamma(10, 0.1, size=n)
        alive = rng.binomial(x[:, 0], np.exp(-0.16 * rng.gamma(shape=10, scale=0.1, size=n)))
        return np.concatenate([(rng.poisson(eggs) + alive)[:, None], x[:, :-1]], axis=1)

    def log_observation(params, t, x, y):
        return stats.nbinom(20, 20 / (20 + x[:, 0])).logpmf(y)

    observed = [950, 1300, 1700, 2000, 2300, 2100]
    return locals(), {"P": 6.5}


def predators_and_prey():
    """Lotka and Volterra's reactions by tau-leaping (Golightly and Wilkinson 2011)."""
    changes = np.array([[1, 0], [-1, 1], [0, -1]])

    def initial(params, n, rng):
        return rng.poisson([50, 100], size=(n, 2))

    def transition(params, t, x, rng):
        for _ in range(10):
            prey, predators = x[:, 0], x[:, 1]
            hazards = np.stack(
                [prey, 0.005 * prey * predators, params["death"] * predators], axis=-1
            )
            x = np.clip(x + rng.poisson(0.1 * hazards) @ changes, 0, None)
        return x

    def log_observation(params, t, x, y):
        return stats.norm(loc=x, scale=15).logpdf(y).sum(axis=-1)

    observed = [[52, 98], [88, 77], [160, 80], [260, 125], [270, 260]]
    return locals(), {"death": 0.6}


def flour_beetles():
    """Larvae, pupae and adults with demographic noise (Dennis and others 2001)."""

    def initial(params, n, rng):
        x = np.zeros((n, 3), dtype="int32")
        x[:] = [250, 5, 100]
        return x

    def transition(params, t, x, rng):
        L, P, A = [x[:, k] for k in range(3)]
        larvae = rng.poisson(10.45 * A * np.exp(-0.017 * L - 0.013 * A))
        pupae = rng.binomial(L, 0.8)
        adults = sum([rng.binomial(P, np.exp(-params["cannibalism"] * A)), rng.binomial(A, 0.9)])
        return np.vstack([larvae, pupae, adults]).T

    def log_observation(params, t, x, y):
        return np.sum(stats.poisson.logpmf(y, np.maximum(x, 0.5)), axis=1)

    observed = [[250, 5, 100], [4, 200, 93], [270, 3, 208], [2, 215, 189]]
    return locals(), {"cannibalism": 0.005}


def renewal():
    """Infections from a generation interval and a drifting R (Fraser 2007), with imports."""
    interval = stats.gamma(3, scale=1.0).pdf(np.arange(1, 7))

    def initial(params, n, rng):
        return np.column_stack([rng.normal(0.3, 0.1, n), rng.poisson(8, (n, 6))])

    def imports(t, n, rng):
        if t > 3:
            return 0
        return rng.poisson(2, n)

    def transition(params, t, x, rng):
        log_r = x[:, 0] + params["drift"] * rng.standard_normal(len(x))
        pressure = 0
        for lag, weight in enumerate(interval / interval.sum()):
            pressure = pressure + weight * x[:, 1 + lag]
        mean = np.exp(log_r) * pressure + 0.01
        new = rng.negative_binomial(
            0.5 * pressure + 0.1, (0.5 * pressure + 0.1) / (0.5 * pressure + 0.1 + mean)
        )
        new += imports(t, len(x), rng)
        return np.c_[log_r, new, x[:, 1:-1]]

    def log_observation(params, t, x, y):
        return stats.binom(x[:, 1].astype(int) + int(y), 0.4).logpmf(y)

    observed = [5, 8, 7, 11, 9, 12, 14]
    return locals(), {"drift": 0.05}


def ricker():
    """Wood's (2010) map, with a harvest in some years."""

    def initial(params, n, rng):
        return np.full(n, 7)

    def transition(params, t, x, rng):
        harvest = 0.1 * x if t % 2 == 0 else 0
        x = (x - harvest) * np.exp(params["log_r"] - x + rng.normal(0, 0.3, x.shape))
        return x.clip(1e-3, 50)

    def log_observation(params, t, x, y):
        return stats.poisson(10 * x).logpmf(y)

    observed = [68, 1, 4, 21, 15, 30]
    return locals(), {"log_r": 2.0}


ALL = [measles, fishery, blowflies, predators_and_prey, flour_beetles, renewal, ricker]

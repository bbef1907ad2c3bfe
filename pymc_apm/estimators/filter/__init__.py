"""The particle filter (Gordon, Salmond and Smith 1993) on a user's three functions.

Particles are moved by ``transition``, weighted by ``log_observation``, and resampled when their
weights grow uneven. With W the normalised weights before time t, the estimate

    p̂(y | θ) = Π_t Σ_i W_i p(y_t | x_ti)

is unbiased (Del Moral 2004), which makes the chain particle marginal Metropolis-Hastings (Andrieu,
Doucet and Holenstein 2010). Open `loop.py` first: it is that formula, and runs both in NumPy and
compiled. `engine` holds the data, and `choosing`, `dialects` and `compiled` get the user's
functions through Numba. `comparison` checks that they still mean there what they mean in NumPy.
"""

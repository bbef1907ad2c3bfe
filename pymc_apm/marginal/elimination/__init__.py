"""Discrete latent values, summed out by variable elimination.

Σ_u Π_t exp f_t(u) is found one value at a time: the tables that hold u_j are multiplied, u_j is
summed out, and the result is a new table in the other values (Koller and Friedman 2009,
Probabilistic Graphical Models, chapter 9). Along a chain this is the forward algorithm. Going back
through the same tables gives an exact joint draw.

A count may have too many states to list. `states.py` then gives it a weighted sample of them, over
which any sum is unbiased. The likelihood is linear in each value's sum, and the samples are
independent, so it is unbiased too. Open `plain.py` first, then `states.py` and `kernel.py`.
`gradient.py` differentiates the sum by θ.
"""

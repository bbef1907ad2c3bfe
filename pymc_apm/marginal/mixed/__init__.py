"""Blocks with both discrete values z and continuous values u.

    L = ∫ Σ_z exp f(z, u) du

The sum is turned into terms in u alone, which `laplace` and `importance` then integrate like any
others. With the u of one particle, `elimination` draws z from its exact conditional law. There are
two ways to make those terms.

`branches`: a block with few unknown states is copied for each of their combinations, and the
copies' estimates are added. Each copy has its own Gaussian, which matters in a mixture whose
components put u in different places. `components` gives such a state to a mixture that has none.

`sums`: otherwise variable elimination is done on the formulas, and leaves one smooth log-sum-exp
term. An unbounded count enters that with a window of states, and `counts` corrects for the rest.

Open `integrator.py` first, then `factors.py`.
"""

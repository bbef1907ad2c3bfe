"""Measuring the mass that a proposal does not reach.

An unbiased estimate can be too low in every run that anyone will make. Where the weight
w(u) = p(y, u | θ) / q(u) is far above the likelihood, q puts next to no particle, so that mass is
in neither the estimates nor their noise. Here it counts as *missed* if w exceeds 10 N times the
estimate, and a block's *shortfall* is log(1 + missed / reached). The shortfalls add up over the
blocks to the error of a typical log estimate: 400 misses of 1% are a factor of 50.

It is looked for in three ways, all by the model's own density, and the largest finding counts:

    axes            quadrature along each axis of the Gaussian, out to 3,000 standard deviations
    trajectories    a Hamiltonian chain, which follows funnels and ridges off the axes
    modes           Newton's method from other starts

A log-concave density needs only the first, unless it is one-sided. None of this changes an
estimate. Open `axes.py` first, then `survey.py`, which says at which θ a run measures.
"""

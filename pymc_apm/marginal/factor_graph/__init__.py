"""A PyMC model as terms in its latent values. The one place that reads PyTensor graphs.

The log density is rewritten as log p(y, u | θ) = Σ_t f_t(u, c(θ)), where each term f_t reads a few
latent values u. PyTensor still computes the coefficients c(θ), and the terms without u. This is
the one part of a derived estimator that may not be approximate: shapes, supports and ranges are
proved from the graph, and what cannot be proved is refused.

Open `density.py` first, then `terms.py`, which has `translate` apply the `rules`, one for
each kind of Op.
"""

"""A PyMC model as terms in its latent values. The one place that reads PyTensor graphs.

The log density is rewritten as log p(y, u | θ) = Σ_t f_t(u, c(θ)), where each term f_t reads a few
latent values u. PyTensor still computes the coefficients c(θ), and the terms without u. This is
the one part of a derived estimator that may not be approximate: shapes, supports and ranges are
proved from the graph, and what cannot be proved is refused.

Two kinds of expression are evaluated here, and nothing is compiled for either:

- A PyTensor graph is run by each Op's own Python code, in `concrete`. That gives data and shapes to
  the translation, and PyMC's own density to check it against.
- A node, which the translation makes, is run by `expression.interpreter`. Its NumPy twin
  `nodes.evaluate` defines the meaning, and serves where a node is needed too seldom for a program.

Open `density.py` first, then `translate.py`, which makes the terms by the `rules`, one for
each kind of Op.
"""

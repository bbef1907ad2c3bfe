"""Estimators derived from a model: its graph, then terms, blocks, a proposal and an estimate.

`translate` rewrites the log density as elementwise expressions (`symbolic`), in which it is plain
which latent values each term reads. The structure and the numbers both come from those
expressions, so a tie cannot be missed without changing the density, which `engine` checks against
PyMC's own. `continuous` and `discrete` integrate the blocks, running the terms on `machine`.
"""

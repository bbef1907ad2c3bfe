"""Checks before a run, and summaries and plots after it. Nothing here changes a draw.

Most measure the noise σ, the standard deviation of the log estimate, which decides how a
pseudo-marginal chain mixes (Doucet, Pitt, Deligiannidis and Kohn 2015). `probe` makes the repeated
estimates, `groups` and `positions` read a result of either ArviZ, and `mixing` has the paper's
inefficiency factor. Open `estimator_check.py` first.
"""

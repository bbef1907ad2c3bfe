"""One chain from its start to its last draw: transitions, warm-up, checks and stored state.

Open `chain.py` first. It groups the transitions of `mcmc` into draws, and lets `warmup` tune them.
"""

"""Making a run outside ``pm.sample``: with checkpoints, on any executor, or by three steps.

A chain is cut into *segments*, each a function of the state that the one before it left. So they
can be computed anywhere and saved at any time, and the draws are those of an unbroken run. Spare
workers compute estimates that a chain is likely to ask for (`lookahead`). `three_step` is the
non-adaptive method that the paper compares with. Open `sampling.py` first, then `segments.py`.
"""

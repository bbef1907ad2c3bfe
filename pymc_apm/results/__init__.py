"""What is computed from a finished run: latent draws, predictions and model comparisons.

Each draw stores the seed and the N of its accepted estimate, so its particles can be made again.
One of them, picked by weight, is an exact joint draw with θ (Andrieu, Doucet and Holenstein 2010).
The evidence is importance sampling with estimated likelihoods, which stays unbiased (Tran, Scharth,
Pitt and Kohn, *Importance sampling squared*). `provenance` and `resemblance` refuse a result that
comes from other data. Open `replay.py` first.
"""

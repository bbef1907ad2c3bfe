"""The estimators that a user builds by hand, for likelihoods that are not in the PyMC model.

Each returns the log of a non-negative estimate whose mean is the likelihood, and has an `Engine`
(see `mcmc.engine`) that also gives latent draws, predictions and pointwise likelihoods.

    effects/    RandomEffects: importance sampling of one intercept for each group
    filter/     ParticleFilter and Panel: sequential Monte Carlo for a simulator

`columns` reads data as people hold it, and `captured` finds what a user's function reads besides
its arguments. Open `effects/kernel.py` first: it is the smallest whole estimator.
"""

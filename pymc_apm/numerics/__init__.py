"""Numerical building blocks that know nothing of models or chains. Each exists once.

    weights, resampling     log means, Pareto tails, and systematic resampling (Kitagawa 1996)
    vector_math             exp, log and a counter-based generator, written so that loops vectorise
    count_quantiles         binomial and Poisson quantiles, by a bounded expansion
    row_draws               binomial, Poisson and gamma draws for all particles at once
    special                 SciPy's special functions, callable from compiled code
    kernels, steps          compiled functions that call one another, and Python, by address
    caching, side_by_side   keeping them on disk until their `sources` change, and compiling them

The rest lets a user's NumPy code compile: `fast_random` and `array_random` stand in for its
Generator, `fast_numpy` and `more_numpy` for its functions, and `densities` for scipy.stats. Each is
tested against the library that it stands in for. Open `weights.py` first.
"""

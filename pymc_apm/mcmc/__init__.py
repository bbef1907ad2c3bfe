"""The pseudo-marginal chain and its tuning, in NumPy and SciPy alone."""

"""Ready-made estimators and their compiled kernels."""

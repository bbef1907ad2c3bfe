"""Elementwise expressions over rows, and tensors made of them. NumPy and SciPy only."""

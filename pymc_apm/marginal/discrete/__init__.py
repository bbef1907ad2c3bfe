"""Discrete blocks: sums over whole supports, or over a window with sampled tails."""

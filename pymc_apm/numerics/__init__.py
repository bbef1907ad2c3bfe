"""Vectorised mathematics and random draws for compiled code."""

"""Checks before a run, and summaries and plots after it."""

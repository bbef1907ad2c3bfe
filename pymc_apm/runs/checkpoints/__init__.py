"""Saving a run and resuming it. docs/long-runs.md describes the files."""

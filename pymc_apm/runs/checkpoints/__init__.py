"""Saving and resuming a run.

`folder` holds a plan and each chain's segments, `archive` writes one such file atomically, and
`format` names what is in it. `identity` decides whether a folder belongs to this model and data.
"""

"""Whole runs, and what is computed from them afterwards."""

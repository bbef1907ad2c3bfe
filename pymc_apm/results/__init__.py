"""What is computed from a finished run."""

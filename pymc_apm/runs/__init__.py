"""Making a run: `sample`, checkpoints, executors and the three-step method."""

"""`ParticleFilter`: the time loop, compiled or in NumPy, around the user's functions."""

"""A steady state, its stability, and the noise about it."""

"""The exact solver: every firing is simulated."""

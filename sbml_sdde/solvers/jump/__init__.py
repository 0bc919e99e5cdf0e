"""The methods that count whole molecules: the exact solver, and the hybrid that extends it."""

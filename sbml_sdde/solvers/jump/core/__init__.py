"""The delayed stochastic simulation algorithm, compiled for each model."""

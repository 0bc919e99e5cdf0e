"""The stochastic delay differential equation solver."""

"""Fits to tracked series, each of which is one path of the stochastic model, measured with error."""

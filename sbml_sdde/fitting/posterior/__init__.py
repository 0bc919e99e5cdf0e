"""Posterior distributions of the unknowns of any fit, and predictions from them."""

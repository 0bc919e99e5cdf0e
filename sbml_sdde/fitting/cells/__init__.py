"""Fits to snapshots of single cells, by stochastic simulation."""

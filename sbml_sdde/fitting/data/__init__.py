"""Measurements from a table, and the names of what is measured and estimated."""

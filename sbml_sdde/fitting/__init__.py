"""Estimating delays and rates from measurements."""

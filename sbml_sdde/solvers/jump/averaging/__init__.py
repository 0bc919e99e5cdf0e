"""Deciding which reactions the hybrid averages: the `candidates`, the `errors` that it would make, and the `choice`."""

"""Fits to time courses, by the deterministic delay equations."""

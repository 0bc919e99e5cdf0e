"""The model that users hold, its printed overview, and the examples."""

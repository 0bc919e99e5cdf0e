"""Whether methods agree on a model."""

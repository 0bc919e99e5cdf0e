"""The distributions of delays and of values that differ between cells."""

"""Other simulators. No code outside this package imports them."""

"""Finding the best values within bounds, and their intervals."""

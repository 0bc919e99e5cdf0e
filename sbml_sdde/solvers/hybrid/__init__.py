"""The hybrid method: the exact solver's loop for rare species, and leaps for abundant ones."""

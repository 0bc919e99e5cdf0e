"""The hybrid method: single jumps for rare species, and leaps for abundant ones."""

"""The code that takes the SDDE's steps, for a block of paths at once."""

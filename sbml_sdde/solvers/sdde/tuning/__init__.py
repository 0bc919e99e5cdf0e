"""Choosing the SDDE's scheme and step by trial runs, and warning where it may be off."""

"""How the SDDE remembers firings under way, dwelling molecules and the past."""

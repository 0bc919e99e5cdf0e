"""`method="auto"`, which chooses among the SDDE, the hybrid and the exact solver."""

"""StochPy's two delayed methods, run in processes of their own."""

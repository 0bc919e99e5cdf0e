"""The immutable model and its formulas. Knows no file format and no solver."""

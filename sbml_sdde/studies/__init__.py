"""Running the SED-ML of any COMBINE archive, with the delays of its models."""

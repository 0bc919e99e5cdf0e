"""The SDDE's implicit scheme, for stiff models."""

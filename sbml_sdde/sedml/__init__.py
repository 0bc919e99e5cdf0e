"""SED-ML and COMBINE archives as this package writes them. docs/formats.md defines the format."""

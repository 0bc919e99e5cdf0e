"""Statistics, files and plots of a run."""

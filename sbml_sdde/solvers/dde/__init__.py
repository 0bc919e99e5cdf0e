"""The mean-field delay differential equation solver."""

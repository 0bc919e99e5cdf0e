"""What all methods have in common: their contract, the driver of their kernels, and the promised accuracy."""

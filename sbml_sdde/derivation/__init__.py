"""From a network to state changes, Wiener processes and equations."""

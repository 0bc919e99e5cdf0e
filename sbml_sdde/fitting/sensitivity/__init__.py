"""How a simulation changes with the values of its model: `sensitivity` and its plot."""

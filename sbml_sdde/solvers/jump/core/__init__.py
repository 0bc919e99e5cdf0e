"""The delayed stochastic simulation algorithm, compiled for each model. The exact solver and the hybrid share it.

Most of this package is Python that writes the kernel's code. Its words:

- A *row* is one number of a path that formulas can read, such as a count or the time.
- A *move* is one state change: the start of a channel, or the completion of a delayed one.
- A *task* is work that must follow a jump, such as recomputing a group of propensities.
- A *timed* channel has a propensity that changes between jumps.
- A *lagged copy* is a row that repeats each jump of a variable a fixed lag later. It serves `delay()`.
- A *lookup* is any other use of `delay()`. It searches the variable's dense output.
- A *pool* is a species with a dwell time. Each of its molecules waits in the queue of one *stage*.
"""

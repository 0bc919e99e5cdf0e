"""What every method shares: the problem, events, the past, pending completions, counts and faults."""

"""From a call of `simulate` to its result: options, ensembles, threads and executors."""

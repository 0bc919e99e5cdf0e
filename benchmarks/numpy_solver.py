"""The feedback loop by Euler steps in NumPy, vectorised across paths: what a careful user would write."""

import numpy as np
from numpy.typing import NDArray


def feedback_loop(paths: int, end: float, dt: float) -> NDArray[np.float64]:
    """X at the end, with replayed noise and a constant history."""
    random = np.random.default_rng(1)
    x, y = np.full(paths, 900.0), np.full(paths, 100.0)
    infections = random.normal(450 * dt, np.sqrt(450 * dt), (round(0.5 / dt), paths))
    recoveries = random.normal(100 * dt, np.sqrt(100 * dt), (round(3.5 / dt), paths))
    for step in range(round(end / dt)):
        z = random.standard_normal((4, paths), np.float32)
        infected, recovered = infections[step % len(infections)], recoveries[step % len(recoveries)]
        contacts, leaving = (0.005 * dt) * x * y, dt * y
        spread = np.sqrt(leaving)
        started = leaving + spread * z[1]
        x = np.maximum(x + (1000 - x) * dt + np.sqrt((1000 + x) * dt) * z[2] - infected + recovered, 0)
        y = np.maximum(y - leaving + spread * z[3] + infected - started, 0)
        infected[:], recovered[:] = contacts + np.sqrt(contacts) * z[0], started
    return x

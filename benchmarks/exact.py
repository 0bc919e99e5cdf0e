"""The exact solver beside bioscrape and StochPy, and how its cost grows. Exits 1 if a target is missed."""

import sys
import time

import networks
import numpy as np
import rivals

import sbml_sdde as sd

END, PATHS = 120, 60


def exact(model: sd.Model, end: float, paths: int) -> tuple[float, sd.Result]:
    """Seconds per path on one thread, less what a run of no length takes once it is compiled."""
    options = {"method": "exact", "history": "empty", "threads": 1, "seed": 1, "progress": False}
    seconds = []
    for length, count in ((1e-9 * end, 1), (1e-9 * end, 1), (end, paths)):
        began = time.perf_counter()
        result = sd.simulate(model, 0, length, 121, paths=count, **options)
        seconds.append(time.perf_counter() - began)
    return (seconds[2] - seconds[1]) / paths, result


def main() -> int:
    ours, result = exact(sd.example("feedback_loop"), END, PATHS)
    bioscrape, last = rivals.bioscrape(PATHS, END)
    stochpy, one = rivals.stochpy("DelayedNRM", END)
    print("| Solver | Per path | Times ours | Target | X at the end |\n|---|---|---|---|---|")
    print(f"| `exact` | {ours:.3g} s | 1 | | {result.mean['X'][END]:.0f} ± {result.sd['X'][END]:.0f} |")
    moments = f"{np.mean(last):.0f} ± {np.std(last, ddof=1):.0f}"
    print(f"| bioscrape | {bioscrape:.3g} s | {bioscrape / ours:.1f} | at least 4 | {moments} |")
    print(f"| StochPy, NRM | {stochpy:.3g} s | {stochpy / ours:,.0f} | at least 500 | {one:.0f} (one path) |")

    print("\n| Model | Per firing or completion |\n|---|---|")
    firings = 2e7
    for pending in (1e1, 1e3, 1e6):
        seconds, _ = exact(networks.queue(pending), firings / pending, 1)
        print(f"| {pending:,.0f} pending completions | {seconds / (2 * firings - pending) * 1e9:.0f} ns |")
    for size in (10, 100, 1000):
        seconds, _ = exact(networks.ring(size, history="empty"), firings / size / 1000, 1)
        # One reaction in five is delayed, and so counts twice.
        print(f"| A ring of {size:,} reactions | {seconds / (1.2 * firings) * 1e9:.0f} ns |")
    return 0 if bioscrape >= 4 * ours and stochpy >= 500 * ours else 1


if __name__ == "__main__":
    sys.exit(main())

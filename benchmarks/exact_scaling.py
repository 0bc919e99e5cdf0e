"""How the cost of one jump of the exact solver grows."""

import networks
from measures import timed

import sbml_sdde as sd

FIRINGS = 2e7


def seconds(model: sd.Model, end: float) -> float:
    """Of one path, less what a run of no length takes once it is compiled."""
    options = {"method": "exact", "history": "empty", "paths": 1, "seed": 1, "progress": False}
    times = [
        timed(lambda e=e: sd.simulate(model, 0, e, 121, **options))[0] for e in (1e-9 * end, 1e-9 * end, end)
    ]
    return times[2] - times[1]


def main() -> None:
    print("| Model | Per firing or completion |\n|---|---|")
    for pending in (1e1, 1e3, 1e6):
        fixed = networks.queue(pending)
        models = (fixed, fixed.with_delay("R0", sd.Gamma(2.5, 0.4), consuming=True))
        each = [seconds(model, FIRINGS / pending) / (2 * FIRINGS - pending) * 1e9 for model in models]
        print(
            f"| {pending:,.0f} pending completions | {each[0]:.0f} ns; with a gamma delay {each[1]:.0f} ns |"
        )
    for size in (10, 100, 1000):
        # One reaction in five is delayed, and so counts twice.
        each = seconds(networks.ring(size, history="empty"), FIRINGS / size / 1000) / (1.2 * FIRINGS)
        print(f"| A ring of {size:,} reactions | {each * 1e9:.0f} ns |")

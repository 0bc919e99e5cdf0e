"""The SDDE at default settings beside exact simulation. Prints the tables of docs/figures.md."""

import sbml_sdde as sd

PATHS = 100_000

# From an independent delayed SSA: 4,000 paths for the feedback loop, and 2,000 for the switch.
FEEDBACK_LOOP = [
    (0.5, "constant", 2, "383.2 ± 43.2", "425.4 ± 32.7"),
    (0.5, "constant", 10, "457.7 ± 46.3", "499.9 ± 38.3"),
    (0.5, "constant", 120, "402.5 ± 56.4", "597.5 ± 48.1"),
    (0.5, "empty", 2, "656.1 ± 43.4", "221.6 ± 27.7"),
    (0.5, "empty", 120, "402.7 ± 56.7", "596.8 ± 48.4"),
    (1, "constant", 10, "470.7 ± 77.3", "412.5 ± 59.9"),
    (1, "constant", 120, "737 ± 322", "405 ± 196"),
]
EXTINCTION = [
    (1, "constant", 3, "49%"),
    (1, "empty", 3, "100%"),
    (0.1, "constant", 1.5, "2.1%"),
    (0.1, "empty", 1.5, "16.5%"),
]
NOISES = ("correlated", "independent")


def main() -> None:
    print(
        "| tau4 | History | Time | X, exact | X, SDDE | Y, exact | Y, SDDE |\n|---|---|---|---|---|---|---|"
    )
    results = {}
    for tau, history, time, *exact in FEEDBACK_LOOP:
        if (tau, history) not in results:
            model = sd.example("feedback_loop").with_values({"tau4": tau})
            results[tau, history] = sd.simulate(
                model, 0, 120, 121, paths=PATHS, seed=1, history=history, keep=0
            )
        mean, spread = results[tau, history].mean.loc[time], results[tau, history].sd.loc[time]
        cells = [
            f"{known} | {mean[name]:.1f} ± {spread[name]:.1f}"
            for name, known in zip("XY", exact, strict=True)
        ]
        print(f"| {tau} | {history} | {time} | {' | '.join(cells)} |")

    print("\n| Measure | Exact | Correlated noise | Independent noise |\n|---|---|---|---|")
    for scale, history, end, exact in EXTINCTION:
        model = sd.example("bistable").with_values({"tau3": 0.01 * scale, "tau4": 0.03 * scale})
        runs = (
            sd.simulate(model, 0, end, 2, paths=PATHS, seed=1, history=history, noise=noise)
            for noise in NOISES
        )
        shares = " | ".join(f"{float((run['X'][:, -1] < 1127).mean()):.1%}" for run in runs)
        print(f"| `bistable` dies out; delays times {scale}, {history} history | {exact} | {shares} |")
    runs = (
        sd.simulate(sd.example("closed_loop"), 0, 200, 2, paths=PATHS, seed=1, noise=noise)
        for noise in NOISES
    )
    cells = [f"{run.mean['A'][200]:.1f} ± {run.sd['A'][200]:.1f}" for run in runs]
    print(f"| `closed_loop`, A at time 200 | 250 ± 13.7 | {' | '.join(cells)} |")

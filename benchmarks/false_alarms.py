"""How often `compare` rejects a method against itself. Prints a table of docs/figures.md."""

import sbml_sdde as sd

CASES = [
    ("closed_loop", 20, "exact", (50, 50), None, 150),
    ("hes1", 720, "exact", (100, 100), None, 150),
    ("hes1", 720, "exact", (10, 1000), None, 50),
    ("feedback_loop", 30, "sdde", (300, 300), 0.05, 150),
    ("bistable", 3, "sdde", (100, 100), 0.002, 100),
]


def main() -> None:
    print("| Model | Method | Paths | Rejected |\n|---|---|---|---|")
    for name, end, method, paths, dt, trials in CASES:
        model = sd.example(name)
        reports = (
            sd.compare(model, 0, end, 21, methods=[method] * 2, paths=paths, seed=seed, dt=dt)
            for seed in range(trials)
        )
        rejected = sum(not report.agrees for report in reports)
        print(f"| `{name}` | {method} | {paths[0]} and {paths[1]} | {rejected} of {trials} |")

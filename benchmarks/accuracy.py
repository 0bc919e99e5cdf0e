"""The SDDE at default settings beside exact simulation. Prints the tables of docs/figures.md, and a verdict."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import sbml_sdde as sd

PATHS, KEPT = 100_000, 10_000
FALSE_ALARM = 1e-3
"""The chance that the verdict rejects a right solver, over all of its comparisons."""

# From an independent delayed SSA.
LOOP_PATHS, SWITCH_PATHS = 4000, 2000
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
CLOSED_LOOP = "250.0 ± 13.7"
"""A is binomial: each of 1,000 molecules is there a quarter of the time."""
NOISES = ("correlated", "independent")
"""Only the first is judged. The second is the paper's equation, which is known to differ."""

Scores = Iterator[tuple[str, float]]
"""What was compared, and by how many standard errors it differs."""


def gap(value: float, printed: str) -> float:
    """The difference that the rounding of the printed number does not account for."""
    return max(abs(value - float(printed)) - 0.5 / 10 ** len(printed.partition(".")[2]), 0)


def moment_scores(
    what: str, run: sd.Result, name: str, time: float, exact: str, exact_paths: float
) -> Scores:
    mean, spread = exact.split(" ± ")
    error = float(spread) * np.sqrt(1 / PATHS + 1 / exact_paths)
    kurtosis = stats.kurtosis(run[name].sel(time=time).values)
    yield f"the mean of {what}", gap(run.mean[name][time], mean) / error
    yield f"the SD of {what}", gap(run.sd[name][time], spread) / (error * np.sqrt(kurtosis + 2) / 2)


def share_score(share: float, exact: str) -> float:
    percent = exact.removesuffix("%")
    pooled = np.average([share, float(percent) / 100], weights=[PATHS, SWITCH_PATHS])
    difference = gap(100 * share, percent) / 100
    return difference and difference / np.sqrt(pooled * (1 - pooled) * (1 / PATHS + 1 / SWITCH_PATHS))


def feedback_loop() -> Scores:
    results = {}
    for tau, history, time, *exact in FEEDBACK_LOOP:
        if (tau, history) not in results:
            model = sd.example("feedback_loop").with_values({"tau4": tau})
            results[tau, history] = sd.simulate(
                model, 0, 120, 121, paths=PATHS, seed=1, history=history, keep=KEPT
            )
        run, cells = results[tau, history], []
        for name, known in zip("XY", exact, strict=True):
            cells += [known, f"{run.mean[name][time]:.1f} ± {run.sd[name][time]:.1f}"]
            what = f"{name} at time {time} (tau4 = {tau}, {history} history)"
            yield from moment_scores(what, run, name, time, known, LOOP_PATHS)
        print(f"| {tau} | {history} | {time} | {' | '.join(cells)} |")


def extinction() -> Scores:
    for scale, history, end, exact in EXTINCTION:
        model = sd.example("bistable").with_values({"tau3": 0.01 * scale, "tau4": 0.03 * scale})
        runs = (
            sd.simulate(model, 0, end, 2, paths=PATHS, seed=1, history=history, noise=noise)
            for noise in NOISES
        )
        shares = [float((run["X"][:, -1] < 1127).mean()) for run in runs]
        what = f"`bistable` dies out; delays times {scale}, {history} history"
        print(f"| {what} | {exact} | {' | '.join(f'{share:.1%}' for share in shares)} |")
        yield what, share_score(shares[0], exact)


def closed_loop() -> Scores:
    runs = [
        sd.simulate(sd.example("closed_loop"), 0, 200, 2, paths=PATHS, seed=1, noise=noise)
        for noise in NOISES
    ]
    what = "`closed_loop`, A at time 200"
    cells = [f"{run.mean['A'][200]:.1f} ± {run.sd['A'][200]:.1f}" for run in runs]
    print(f"| {what} | {CLOSED_LOOP} | {' | '.join(cells)} |")
    yield from moment_scores(what, runs[0], "A", 200, CLOSED_LOOP, np.inf)


def main() -> bool:
    print(
        "| tau4 | History | Time | X, exact | X, SDDE | Y, exact | Y, SDDE |\n|---|---|---|---|---|---|---|"
    )
    scores = dict(feedback_loop())
    print("\n| Measure | Exact | Correlated noise | Independent noise |\n|---|---|---|---|")
    scores |= dict(extinction()) | dict(closed_loop())

    limit = stats.norm.isf(FALSE_ALARM / len(scores) / 2)
    missed = [what for what, score in scores.items() if not score <= limit]
    print(
        f"\n{len(scores) - len(missed)} of {len(scores)} values lie within {limit:.1f} standard errors of exact."
    )
    for what in missed or [max(scores, key=scores.get)]:
        print(f"{'Missed' if missed else 'Furthest'}, at {scores[what]:.1f}: {what}.")
    return bool(missed)

"""The hybrid and method="auto" against the exact solver, on 300 generated models that are awkward for leaps."""

import sys
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from awkward import awkward_case, judge

MODELS = 300


def main(seeds: range = range(MODELS)) -> bool:
    counts = {method: Counter() for method in ("hybrid", "auto")}
    for seed in seeds:
        case = awkward_case(seed)
        for method, verdict in judge(case).items():
            is_silent = bool(verdict.miss) and not verdict.has_warned
            counts[method].update(
                [verdict.method],
                identical=not verdict.paths,
                warned=verdict.has_warned,
                missed=bool(verdict.miss),
                silent=is_silent,
            )
            if verdict.miss:
                print(f"Model {seed} ({case.name}), `{method}`: {verdict.miss}{' in silence' * is_silent}.\n")
    print(
        "| Method | Ran as `sdde`, `hybrid`, `exact` | Paths identical to exact | Warned | Missed | In silence |"
    )
    print("|---|---|---|---|---|---|")
    for method, count in counts.items():
        ran = ", ".join(str(count[name]) for name in ("sdde", "hybrid", "exact"))
        rest = " | ".join(str(count[name]) for name in ("identical", "warned", "missed", "silent"))
        print(f"| `{method}` | {ran} | {rest} |")
    return any(count["silent"] for count in counts.values())

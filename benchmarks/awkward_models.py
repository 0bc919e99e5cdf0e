"""The hybrid and method="auto" against the exact solver, on generated models that are awkward or stiff."""

import sys
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from awkward import FIRST_STIFF, awkward_case, judge

STIFF_MODELS = 100


def stiff() -> bool:
    return main(range(FIRST_STIFF, FIRST_STIFF + STIFF_MODELS))


def main(seeds: range = range(FIRST_STIFF)) -> bool:
    counts = {method: Counter() for method in ("hybrid", "auto")}
    for seed in seeds:
        case = awkward_case(seed)
        for method, verdict in judge(case).items():
            is_silent = bool(verdict.miss) and not verdict.has_warned
            counts[method].update(
                [verdict.method],
                identical=not verdict.paths,
                averaged=verdict.has_averaged,
                warned=verdict.has_warned,
                missed=bool(verdict.miss),
                silent=is_silent,
            )
            if verdict.miss:
                print(f"Model {seed} ({case.name}), `{method}`: {verdict.miss}{' in silence' * is_silent}.\n")
    print(
        "| Method | Ran as `sdde`, `hybrid`, `exact` | Same paths as exact | Averaged | Warned | Missed | In silence |"
    )
    print("|---|---|---|---|---|---|---|")
    for method, count in counts.items():
        ran = ", ".join(str(count[name]) for name in ("sdde", "hybrid", "exact"))
        rest = " | ".join(
            str(count[name]) for name in ("identical", "averaged", "warned", "missed", "silent")
        )
        print(f"| `{method}` | {ran} | {rest} |")
    return any(count["silent"] for count in counts.values())

"""What averaged reactions cost: the autorepressor beside its reductions by hand, and at any stiffness."""

import subprocess
import sys
from pathlib import Path

from measures import duration, timed
from speed import Table

import sbml_sdde as sd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stiff_circuits import CIRCUITS, reduced_by_hand

END, POINTS, ROUNDS = 1440, 101, 3
FIRST_CALL = """
import time, sbml_sdde as sd
model = sd.example("autorepressor").with_values({})
began = time.perf_counter()
sd.simulate(model, 0, 1440, 101, method="auto", paths=1, seed=1, progress=False)
print(time.perf_counter() - began)
"""


def per_path(models: list[sd.Model], paths: int, end: float = END) -> list[float]:
    """By model, the best of interleaved rounds under `auto` on one thread, less the time of choosing."""

    def seconds(model: sd.Model, count: int) -> float:
        options = {"method": "auto", "paths": count, "keep": 0, "seed": 1, "threads": 1, "progress": False}
        return timed(lambda: sd.simulate(model, 0, end, POINTS, **options))[0]

    rounds = [[(seconds(one, 1), seconds(one, paths + 1)) for one in models] for _ in range(ROUNDS)]
    return [
        (min(run for _, run in own) - min(choice for choice, _ in own)) / paths
        for own in zip(*rounds, strict=True)
    ]


def main() -> bool:
    table, gene = Table(), sd.example("autorepressor")
    for values, paths, most in (({}, 1000, 1.5), ({"kg": 1e5}, 10_000, 3)):
        stiffer = gene.with_values(dict.fromkeys(("kd", *values), 1000000000.0))
        own, stiff, by_hand = per_path(
            [gene.with_values(values), stiffer, reduced_by_hand(with_promoter=bool(values))], paths
        )
        name = "With `kg` = 1e5" if values else "`autorepressor`"
        table.ratio(
            f"{name}: a path ({duration(own)}) against the reduction by hand ({duration(by_hand)})",
            own / by_hand,
            most=most,
        )
        table.ratio(
            f"The same with fast rates of 1e9 ({duration(stiff)}) against that path", stiff / own, most=1.2
        )
        seconds = float(subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(values)], text=True))
        table.add("Choosing, with compiling, in a new process", duration(seconds), "under 5 s", seconds < 5)
    print("\n| Circuit | A path at rates of 1e4 | At 1e9 |\n|---|---|---|")
    for name, circuit in CIRCUITS.items():
        times = per_path([*map(circuit.model, (1e4, 1e9))], 10_000, circuit.end)
        print(f"| {name} | {' | '.join(map(duration, times))} |")
    return table.missed

"""Any model by Euler steps in Python, with NumPy across paths."""

import numpy as np
from translation import Translation


def euler(model: Translation, times: np.ndarray, dt: float, paths: int) -> np.ndarray:
    """By path, species and time, with replayed noise and a constant history. Amounts are clamped at zero."""
    generator = np.random.default_rng(1)
    names = {
        "h": dt,
        "per_point": round((times[1] - times[0]) / dt),
        "points": len(times),
        "size": model.size,
    }
    names |= {"sqrt": np.sqrt, "max": np.maximum, "normal": lambda: generator.standard_normal(paths)}
    exec(_source(model, dt), names)
    return np.array(names["run"](np.zeros(paths))).T


def _source(model: Translation, dt: float) -> str:
    species = ", ".join(model.initial) + ","
    setup = [f"{name} = zero + {amount}" for name, amount in model.initial.items()]
    step, sums, advance = [], {name: [name] for name in model.initial}, []
    for read, (name, lag) in model.reads.items():
        setup.append(f"{read}, kept_{read} = {name}, [{name}] * {round(lag / dt)}")
        step.append(f"slot = n % len(kept_{read}); {read}, kept_{read}[slot] = kept_{read}[slot], {name}")
    for index, (rate, now, later, delay) in enumerate(model.channels):
        step.append(f"a = ({rate}) * h; z{index} = a + sqrt(abs(a) / size) * normal()")
        if delay:
            setup.append(f"a = ({rate}) * h")
            setup.append(f"line{index} = [a + sqrt(a / size) * normal() for _ in range({round(delay / dt)})]")
            step.append(
                f"slot = n % len(line{index}); due{index}, line{index}[slot] = line{index}[slot], z{index}"
            )
        for change, count in ((now, f"z{index}"), (later, f"due{index}")):
            for name, amount in change.items():
                sums[name].append({1: "+ ", -1: "- "}.get(amount, f"+ {amount} * ") + count)
    advance = [f"{name} = max({' '.join(terms)}, 0.0)" for name, terms in sums.items()]
    loop = [
        "for n in range(per_point * (points - 1) + 1):",
        f" if not n % per_point: rows.append([{species}])",
    ]
    body = [*setup, "rows = []", *loop, *(f" {line}" for line in step + advance), "return rows"]
    return "def run(zero):\n" + "\n".join(f" {line}" for line in body)

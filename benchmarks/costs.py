"""What method="auto" says that a path costs, against the clock; and how long it takes to say so."""

import re
import sys
import warnings
from functools import partial
from pathlib import Path

import networks
from any_count import MODELS, POINTS, per_path
from measures import duration, timed
from speed import Table

import sbml_sdde as sd
from sbml_sdde.solvers.jump.core.kernel import compile_kernel

sys.path.append(str(Path(__file__).parents[1] / "tests"))


def dividing(rate: float) -> sd.Model:
    return sd.load(
        f"""species N = 0, M = 0; => N; {rate}; N => M; N / 8; M => ; 0.05 * M
        due = 20; at time >= due: N = binomial(N, 0.5), M = binomial(M, 0.5), due = due + 20"""
    )


def degrade_and_fire(peak: float) -> sd.Model:
    model = sd.load(
        f"species R = 0; make: => R; {peak} / (1 + R^2); R => ; {peak / 4} * R / (1 + R); R => ; R / 10"
    )
    return model.with_delay("make", 1, consuming=False)


SMALL = {
    "A dividing cell with few molecules": (lambda: dividing(3), 200),
    "The same with ten times as many": (lambda: dividing(30), 200),
    "Division at a size": (
        lambda: sd.load("species X = 60; => X; 0.15 * X; at X >= 200: X = binomial(X, 0.5)"),
        100,
    ),
    "Degrade and fire, to 300 molecules": (lambda: degrade_and_fire(300), 30),
    "The same to 3,000": (lambda: degrade_and_fire(3000), 30),
}


FAST_CYCLE = (
    "species E = 3, C = 0, D = 0, P = 0; E => C; 3e5 * E; C => D; 3e5 * C; D => E + P; 3e5 * D; P => ; P"
)
"""A cycle with a flux is not averaged, so a path follows each of its firings."""


def stated_savings() -> bool:
    print(
        "| Model | Auto chose | In | Saving that it states | Measured saving of leaps |\n|---|---|---|---|---|"
    )
    missed = False
    for name, (build, end) in ({f"`{name}`": one for name, one in MODELS.items()} | SMALL).items():
        model = build()
        seconds, _ = per_path(model, end, ["exact", "hybrid"], rounds=1)
        choosing, result = timed(
            partial(sd.simulate, model, 0, end, POINTS, method="auto", paths=1, threads=1)
        )
        found = re.search(r"about ([\d.,]+) times cheaper", result.reason)
        stated, measured = (
            float(found[1].replace(",", "")) if found else 1,
            seconds["exact"] / seconds["hybrid"],
        )
        is_true = measured <= 2 * stated and (not found or stated <= 2 * measured)
        missed |= not is_true
        cells = [
            name,
            result.method,
            duration(choosing),
            f"{stated:g}" if found else "little",
            f"{measured:.3g}",
        ]
        print(f"| {' | '.join(cells)}{' (missed)' * (not is_true)} |")
    return missed


def first_call(model: sd.Model, method: str) -> float:
    """The seconds that one path takes, if no kernel of the exact solver or the hybrid has been compiled yet."""
    compile_kernel.cache_clear()
    return timed(partial(sd.simulate, model, 0, 1, method=method, paths=1))[0]


def first_answers() -> bool:
    table, stiff = Table(), sd.load(FAST_CYCLE)

    def until_it_warns() -> str:
        with warnings.catch_warnings(action="error", category=sd.AccuracyWarning):
            try:
                sd.simulate(stiff, 0, 1440, method="auto", paths=1)
            except sd.AccuracyWarning as warning:
                return str(warning)
        return ""

    seconds, warning = timed(until_it_warns)
    table.add(
        "A first call on three fast enzyme molecules, until it warns",
        duration(seconds),
        "under 10 s",
        seconds < 10,
    )
    whole = timed(lambda: sd.simulate(stiff, 0, 1440, method="hybrid", paths=1, seed=1))[0]
    table.add(f"Its path, of which it says: {warning.split(',')[0].lower()}", duration(whole))
    for name, build in {"a ring": networks.ring, "a gene network": networks.gene_network}.items():
        exact = first_call(build(1000), "exact")
        table.add(f"A first call of `exact` on {name} of 1,000 reactions", duration(exact))
        for method in ("hybrid", "auto"):
            seconds = first_call(build(1000), method)
            table.ratio(f"The same by `{method}` ({duration(seconds)})", seconds / exact, most=3)
    return table.missed


def main() -> bool:
    missed = stated_savings()
    print()
    return first_answers() or missed

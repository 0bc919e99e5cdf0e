"""The fit of the tutorial."""

from pathlib import Path

import pandas
from builder import build

DATA = pandas.read_csv(Path(__file__).parent.parent / "docs" / "stat5.csv", comment="#")
BOUNDS = {
    "tau": (0.5, 20),
    "k1": (0.01, 100),
    "k2": (0.01, 100),
    "k3": (0.001, 10),
    "s1": (0.1, 10),
    "s2": (0.1, 10),
}
OBSERVABLES = {"pSTAT5": "s1 * (B + 2 * C)", "tSTAT5": "s2 * (A + B + 2 * C)"}


def stat5():
    model = build(
        "R1: A => B; k1*A*pEpoR",
        "R2: 2 B => C; k2*B^2",
        "R3: C => 2 A; k3*C",
        species={"A": 1, "B": 0, "C": 0},
        parameters=dict.fromkeys(["k1", "k2", "k3", "tau", "pEpoR"], 1),
    )
    return model.with_delay("R3", "tau", consuming=True).with_input(
        "pEpoR", DATA.set_index("time")["pEpoR"].dropna()
    )

"""Models in which a rate, a rule, a trigger or an output reacts sharply to a species with many molecules."""

from dwelling import dwelling
from references import Case

import sbml_sdde as sd

GENE = "species G = 1; G => ; 0.1 * G"
"""A rare bystander, which rules the SDDE out."""
RAMP = "species X = 0, Y = 0; => X; 1e4"


def steady(count):
    return f"species A = {count}; => A; {count / 2}; A => ; A / 2"


def case(text, times, select, paths=12_000):
    return Case(lambda: sd.load(text), times, select, paths=paths)


def dose(time):
    text = "species A = 300, B = 3000; go: A => B; A; => A; 100; B => ; 0.03 * B; at time >= 2: A = A + 20000"
    return dwelling(text, go=time)


def dose_at_a_level():
    text = "species A = 190, B = 0; => A; 60; go: A => B; A; done = 0; at B > 20 && done < 1: A = A + 3000, done = 1"
    return dwelling(text, go=sd.LogNormal(0.5, 1))


SHARP = {
    "a dose that completions set off": Case(dose_at_a_level, [0, 0.5, 1], ["A"], paths=12_000),
    "a rate that switches on": case(f"{RAMP}; => Y; max(0, X - 99500)", [10], ["Y"]),
    "a narrow window": case(f"{RAMP}; => Y; 1e4 * exp(-((X - 5e3) / 50)^2)", [1], ["Y"]),
    "a window that a gene opens": case(
        f"{RAMP}; species On = 0, Off = 1; Off => On; 2 * Off; => Y; 1e4 * On * exp(-((X - 5e3) / 50)^2)",
        [1],
        ["Y"],
    ),
    "stairs and a corner": case(
        f"{RAMP}; species Z = 0; => Y; 1e4 * (1 - min(1, floor(abs(X - 5e3) / 30))); => Z; abs(X - 9900)",
        [0.9, 1],
        ["Y", "Z"],
    ),
    "a brief species behind a ramp": case(f"{RAMP}; => Y; max(0, X - 9000); Y => ; 50 * Y", [1], ["Y"]),
    "a window in a rate rule": case(
        "species Y = 0, X = 0; u = 0; u' = 1; => X; 1000; => Y; 1e5 * exp(-((u - 1.234) / 0.001)^2)",
        [2],
        ["Y"],
    ),
    "a trigger on the past": case(
        f"{steady(1000)}; {GENE}; h = 0; at delay(A, 1) > 1050.5: h = 1", [5, 10], ["h"]
    ),
    "a rate with a threshold on the past": case(
        f"{steady(1000)}; {GENE}; species Y = 0; => Y; piecewise(50, delay(A, 1) > 1040, 0)", [5], ["Y"]
    ),
    "a trigger that compares the past with the present": case(
        f"{steady(3000)}; h = 0; at delay(A, 0.5) > A + 60: h = 1", [1.2], ["h"]
    ),
    "a thermostat": case(
        "species A = 500; k = 200; => A; k; A => ; 0.2 * A; at A > 520: k = 0; at A < 480: k = 200",
        [2],
        ["A"],
    ),
    "the lead over a fast rule": case(
        f"{steady(100)}; {GENE}; x = 100; x' = 20 * (A - x); z := A - x", [2, 4], ["z", "x"]
    ),
}

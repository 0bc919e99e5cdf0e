"""The models that have a stored sample of the exact solver. After adding or changing one, run `make references`."""

import numpy as np
from builder import build
from dwelling import CHANGING, STEADY
from references import Case
from sharp_cases import SHARP

import sbml_sdde as sd

GENE = ("a: Off => On; Off", "b: On => Off; On")


def up_to(end):
    return np.linspace(0, end, 11)


def with_dwell_times(model_and_end, paths):
    model, end = model_and_end()
    return Case(lambda: model, end * np.array([0.13, 0.31, 0.43, 0.71, 1]), paths=paths)


FOR_THE_HYBRID = {
    "a cell that divides at a size": Case(
        lambda: build(
            "g: => X; 0.15 * X",
            species={"X": 300},
            events=[{"when": "X >= 1000", "set": {"X": "floor(X / 2)"}}],
        ),
        up_to(40),
    ),
    "a switch": Case(
        lambda: build(
            "a: => A; 60 / (1 + (B / 25)^3)",
            "b: => B; 60 / (1 + (A / 25)^3)",
            "c: A =>; A / 2",
            "d: B =>; B / 2",
            species={"A": 20, "B": 20},
            delayed={"a": 1, "b": 1.3},
        ),
        up_to(30),
    ),
    "recurring waves": Case(
        lambda: build(
            "i: S => I; 1.2e-4 * S * I + 1e-5 * S",
            "r: I => R; I / 4",
            "w: R => S; 0.02 * R",
            species={"S": 4990, "I": 10, "R": 0},
            consuming={"i": sd.Gamma(4, 0.5), "w": 20},
        ),
        up_to(120),
        paths=20_000,
    ),
    "prey that a brief delay takes": Case(
        lambda: build(
            "g: => X; X",
            "p: X + Y => 2 Y; 0.005 * X * Y",
            "d: Y =>; 0.6 * Y",
            species={"X": 300, "Y": 100},
            delayed={"p": 0.1},
        ),
        up_to(20),
    ),
    "a rare species that follows a growing one": Case(
        lambda: build("g: => P; 0.3 * P", "f: => F; 0.08 * P", "d: F =>; 4 * F", species={"P": 40, "F": 0}),
        up_to(12),
    ),
    "a gene that flickers": Case(
        lambda: build(
            "a: Off => On; 20 * Off",
            "b: On => Off; 30 * On",
            "p: => P; 2000 * On",
            "d: P =>; P",
            species={"Off": 1, "On": 0, "P": 0},
        ),
        up_to(5),
    ),
    "a gene that binds its protein": Case(
        lambda: build(
            "a: Off => On + P; 2 * Off",
            "b: On + P => Off; 0.02 * On * P",
            "p: => P; 400 * On",
            "d: P =>; P / 2",
            species={"Off": 0, "On": 1, "P": 0},
        ),
        up_to(20),
    ),
    "brief transcripts beside a slow species": Case(
        lambda: build(
            *GENE,
            "m: => M; 40 * On",
            "d: M =>; 3 * M",
            "z: => Z; 100",
            "e: Z =>; Z / 10",
            species={"Off": 1, "On": 0, "M": 0, "Z": 1000},
            delayed={"m": 3},
        ),
        up_to(60),
    ),
    "a rate that reads the past": Case(
        lambda: build("p: => X; 1000 / (1 + (delay(X, 2) / 500)^4)", "d: X =>; X", species={"X": 500}),
        up_to(20),
        paths=20_000,
    ),
    "a rate rule in the loop": Case(
        lambda: build(
            *GENE,
            "p: => X; 800 * On / (1 + u^4)",
            "d: X =>; 0.7 * X",
            species={"Off": 0, "On": 1, "X": 0},
            parameters={"u": 0},
            rates={"u": "X / 600 - u / 2"},
        ),
        up_to(10),
        paths=20_000,
    ),
    "a rate with a threshold": Case(
        lambda: build(
            "p: => X; piecewise(400, X < 500, 50)", "d: X =>; 0.4 * X", species={"X": 0}, delayed={"p": 0.8}
        ),
        up_to(15),
    ),
    "a rate that ignores its reactant": Case(
        lambda: build("c: X => Y; 400", "p: => X; 100", "d: Y =>; Y / 10", species={"X": 3000, "Y": 0}),
        up_to(20),
    ),
    "doses, and an event that a gene triggers": Case(
        lambda: build(
            *GENE,
            "d: X => Y; X / 2",
            species={"Off": 1, "On": 0, "X": 0, "Y": 0},
            events=[
                {"when": "sin(2 * time) > 0.5", "set": {"X": "X + 3000"}},
                {"when": "On > 0 && Y > 2000", "set": {"Y": "floor(Y / 2)"}, "delay": 0.3},
            ],
        ),
        up_to(12),
    ),
    "a gene that is on for a moment": Case(
        lambda: build(
            "x: => X; 1000",
            "a: Off => On; 0.02 * Off",
            "b: On => Dead; 100 * On",
            "y: X => Y; 50 * On * X",
            species={"X": 1000, "Y": 0, "Off": 1, "On": 0, "Dead": 0},
        ),
        [10],
        select=["Y", "Dead"],
        only_paths_with="Dead",
        paths=50_000,
    ),
}
"""An entry here is all that it takes to have the hybrid judged on a model."""

WITH_DWELL_TIMES = {name: with_dwell_times(one, 8000) for name, one in (STEADY | CHANGING).items()}
CASES = FOR_THE_HYBRID | WITH_DWELL_TIMES | SHARP

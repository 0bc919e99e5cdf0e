"""Models in which some species are rare, each with the end of its run."""

from builder import build

import sbml_sdde as sd


def gene_protein():
    return build(
        "a: Off => On; 0.02 * Off", "b: On => Off; 0.04 * On", "m: => M; 2 * On", "p: => P; 20 * M",
        "dm: M =>; 0.1 * M", "dp: P =>; 0.02 * P",
        species={"Off": 1, "On": 0, "M": 0, "P": 0}, delayed={"m": 10, "p": 3},
    )  # fmt: skip


def virus():
    return build(
        "g: => G; T", "t: G => T; 0.025 * G", "s: => S; 1000 * T", "dt: T =>; 0.25 * T",
        "ds: S =>; 1.9985 * S", "v: G + S =>; 7.5e-6 * G * S",
        species={"T": 1, "G": 0, "S": 0}, delayed={"g": 1}, consuming={"t": 2},
    )  # fmt: skip


MODELS = {
    "telegraph": (lambda: sd.example("telegraph"), 400),
    "gene_protein": (gene_protein, 600),
    "her1": (lambda: sd.example("her1"), 300),
    "outbreak": (lambda: sd.example("outbreak"), 180),
    "virus": (virus, 200),
}

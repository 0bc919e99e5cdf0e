"""A seeded generator of awkward but plausible models, and the judge that holds a method to its promise on them.

A model is put together from a species A with many molecules, a way to read it, a sharp response to that reading at a
level which A really meets, and something on which the response acts. Others put a dose into a dwell time.

The seeds from `FIRST_STIFF` on give stiff circuits: a fast motif at a random speed, and a slow reaction that reads it.
"""

import math
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from checks import PROMISE, Summary, deviations

import sbml_sdde as sd

END = 10
FIRST_STIFF = 300
_DOUBTFUL = 0.4


class Case(NamedTuple):
    name: str
    text: str
    select: list[str]
    points: int
    delays: dict
    dwell_times: dict

    def model(self):
        model = sd.load(self.text)
        for reaction, (delay, consuming) in self.delays.items():
            model = model.with_delay(reaction, delay, consuming=consuming)
        for reaction, time in self.dwell_times.items():
            model = model.with_dwell(reaction, time)
        return model


def _pick(rng, options):
    name = list(options)[rng.integers(len(options))]
    return name, options[name]


def _between(rng, low, high):
    """Even on a logarithmic scale, with three digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _drivers(n, when):
    """The text of each, and about what mean and SD its A has at that time. `k` scales the making of A."""
    filled, left, grown = 1 - math.exp(-0.4 * when), math.exp(-0.25 * when), math.exp(0.2 * when)
    return {
        "ramp": (f"species A = 0; make: => A; k * {n / 2}", n / 2 * when, math.sqrt(n / 2 * when)),
        "steady": (f"species A = {n}; make: => A; k * {n / 2}; A => ; A / 2", n, math.sqrt(n)),
        "filling": (
            f"species A = 0; make: => A; k * {0.4 * n:g}; A => ; 0.4 * A",
            n * filled,
            math.sqrt(n * filled),
        ),
        "decay": (
            f"species A = {3 * n}; make: => A; k * {n / 50}; A => ; A / 4",
            3 * n * left + 0.08 * n * (1 - left),
            math.sqrt(3 * n * left * (1 - left)),
        ),
        "growth": (
            f"species A = {n // 2}; make: => A; k * 0.2 * A",
            n // 2 * grown,
            math.sqrt(n // 2 * grown * (grown - 1)),
        ),
        "gene": (
            f"species A = {n}, On = 1, Off = 0; On => Off; 3 * On; Off => On; 3 * Off\n"
            f"make: => A; k * {n} * On; A => ; A / 2",
            n,
            0.28 * n,
        ),
    }


def _readings(rng, n, mean, spread):
    """The formula of each, what else it needs, and about what mean and SD it has."""
    lag, short, pace = _between(rng, 0.3, 2), _between(rng, 0.03, 0.4), _between(rng, 2, 40)
    other = f"species B = {n}; => B; {n / 2}; B => ; B / 2"
    return {
        "present": ("A", "", mean, spread),
        "past": (f"delay(A, {lag})", "", mean, spread),
        "past at a varying lag": (f"delay(A, {lag} * (1 + sin(time) / 3))", "", mean, spread),
        "fast rule": ("x", f"x = A; x' = {pace} * (A - x)", mean, spread),
        "lead over a fast rule": ("(A - x)", f"x = A; x' = {pace} * (A - x)", 0, math.sqrt(n / pace)),
        "recent change": (f"(A - delay(A, {short}))", "", 0, math.sqrt(n * short)),
        "difference": ("(A - B)", other, mean - n, math.sqrt(spread**2 + n)),
        "against the clock": (f"(A - {spread:.3g} * time)", "", mean - 5 * spread, spread),
    }


def _responses(value, level, width):
    """Each is of the order of one where it matters."""
    u = f"(({value} - {level}) / {width})"
    return {
        "ramp": f"min(3, max(0, {u}))",
        "falling ramp": f"min(2, max(0, -{u}))",
        "corner": f"min(2, abs({u}))",
        "step": f"piecewise(1, {value} > {level}, 0)",
        "box": f"piecewise(1, {value} > {level} && {value} < {level + width:.6g}, 0)",
        "stairs": f"min(3, floor(abs({u})))",
        "bell": f"exp(-{u}^2)",
        "resonance": f"1 / (1 + {u}^4)",
        "sigmoid": f"(1 + tanh({u})) / 2",
        "logistic": f"1 / (1 + exp(min(50, {u})))",
    }


def _effects(rng, value, response, level, width):
    """The text of each, and the outputs that it adds."""
    few, many, fast = _between(rng, 3, 30), _between(rng, 100, 1000), _between(rng, 1, 8)
    above, below = f"{value} > {level}", f"{value} < {level - width:.6g}"
    return {
        "counter": (f"species Y = 0; act: => Y; {many} * {response}", ["Y"]),
        "rare follower": (f"species Y = 0; act: => Y; {few * fast:g} * {response}; Y => ; {fast} * Y", ["Y"]),
        "abundant follower": (f"species Y = 100; act: => Y; {many} * {response} + 50; Y => ; Y / 2", ["Y"]),
        "drain": (f"species Y = 0; act: A => Y; {_between(rng, 0.05, 1)} * A * {response}", ["Y"]),
        "gene switch": (f"species G = 1, Y = 0; act: G => Y; {fast / 4} * G * {response}", ["Y"]),
        "gated by a gene": (
            f"species G = 0, H = 1, Y = 0; H => G; H; G => H; G; act: => Y; {many} * G * {response}",
            ["Y"],
        ),
        "rate rule": (f"y = 0; y' = {response} - y", ["y"]),
        "output": (f"y := {response}; z := {value}", ["y", "z"]),
        "latch": (f"y = 0; first = {END}; at {above} && y < 1: y = 1, first = time", ["y", "first"]),
        "count of crossings": (f"y = 0; at {above}: y = y + 1", ["y"]),
        "thermostat": (f"at {above}: k = 0; at {below}: k = 1.5", ["k"]),
    }


def _sharp_response(rng):
    n, points = 2 * round(_between(rng, 40, 600)), int(rng.choice([2, 3, 6, 11, 41]))
    driver, (text, mean, spread) = _pick(rng, _drivers(n, rng.uniform(3, 9)))
    reading, (value, more, mean, spread) = _pick(rng, _readings(rng, n, mean, spread))
    level, width = round(mean + spread * rng.uniform(-1, 2), 1), _between(rng, 0.15 * spread, 2 * spread)
    shape, response = _pick(rng, _responses(value, level, width))
    effect, (action, outputs) = _pick(rng, _effects(rng, value, response, level, width))
    parts, delays = [text, "k = 1", more, action], {}
    if rng.random() < 0.3:
        parts.append("species Q = 1; Q => ; 0.1 * Q")  # A rare bystander rules the SDDE out.
    for reaction in ("make", "act"):
        if f"{reaction}:" in text + action and rng.random() < 0.25:
            delays[reaction] = (sd.Gamma(3, 0.2) if rng.random() < 0.5 else _between(rng, 0.1, 2), True)
    name = f"{driver}, {reading}, {shape + ', ' if response in action else ''}{effect}"
    return Case(name, "\n".join(filter(None, parts)), ["A", *outputs], points, delays, {})


def _dose_into_a_stage(rng):
    n, when = round(_between(rng, 100, 600)), int(rng.integers(1, 5))
    dose, width = round(_between(rng, 1000, 5000)), _between(rng, 0.02, 0.5)
    times = {
        "uniform": sd.Uniform(2, 4),
        "gamma": sd.Gamma(_between(rng, 2, 20), 0.4),
        "skewed gamma": sd.Gamma(_between(rng, 0.3, 0.9), 4),
        "lognormal": sd.LogNormal(0.5, _between(rng, 0.2, 1.2)),
        "fixed": _between(rng, 0.5, 4),
    }
    doses = {
        "event": f"at time >= {when}: A = A + {dose}",
        "pulse": f"=> A; piecewise({dose / width:.6g}, time >= {when} && time < {when + width:.6g}, 0)",
        "fast conversion": f"species X = {dose}; X => A; {1 / width:.3g} * X",
        "event at a level": f"done = 0; at B > {10 * n + 20} && done < 1: A = A + {dose}, done = 1",
    }
    (kind, time), (how, giving) = _pick(rng, times), _pick(rng, doses)
    text = f"species A = {n}, B = {10 * n}; => A; {n / 3:.6g}; go: A => B; A; B => ; 0.03 * B\n{giving}"
    text += "\nA => ; 0.1 * A" * (rng.random() < 0.4) + "\nspecies Q = 1; Q => ; 0.1 * Q" * (
        rng.random() < 0.3
    )
    points = int(rng.choice([6, 21, 51]))
    return Case(f"dose by {how}, {kind} dwell time", text, ["A", "B"], points, {}, {"go": time})


def _fast_motifs(rng, n):
    """The fast reactions of each among A and further species, with the speed f; and the species that can be read."""
    weak, tight, copies = _between(rng, n / 3, 3 * n), _between(rng, 0.02, 1), rng.integers(1, 4)
    dimer = f"species D = 0; 2 A -> D; f * (A * (A - 1) / {weak} - D); D => ; D / 5"
    partner = f"species B = {n}, C = 0; => B; {n / 5}; B => ; B / 5; C => ; C / 5"
    gene = f"species G = {copies}, H = 0"
    return {
        "dimer": (dimer, ["A", "D"]),
        "isomer": (f"species B = 0; A -> B; f * (A - {_between(rng, 0.2, 5)} * B)", ["A", "B"]),
        "weak binding": (f"{partner}; A + B -> C; f * (A * B / {weak} - C)", ["A", "B", "C"]),
        "tight titration": (f"{partner}; A + B -> C; f * (A * B - {tight} * C)", ["A", "B", "C"]),
        "promoter": (f"{gene}; G + A -> H; {n} * f * (G * A / {weak} - H)", ["G", "H"]),
        "dimer on a promoter": (
            f"{dimer}; {gene}; G + D -> H; {n} * f * (G * D / {n / 4} - H)",
            ["G", "H", "D"],
        ),
        "promoter with three states": (
            f"{gene}, J = 0; G + A -> H; {n} * f * (G * A / {weak} - H); H -> J; {n} * f * (H - 2 * J)",
            ["G", "H", "J"],
        ),
        "ligand": ("species B = 0; A => B; f * (1.1 + sin(time)) * A; B => A; f * B", ["A", "B"]),
        "enzyme at work": (
            f"species E = 3, C = 0, B = 0; E + A -> C; {n} * f * (E * A / {n} - C); "
            f"C => E + B; {n / 10} * C; B => A; B",
            ["E", "C", "B"],
        ),
    }


def _stiff_circuit(rng):
    n, points = round(_between(rng, 4, 60)), int(rng.choice([3, 6, 11]))
    motif, (fast, species) = _pick(rng, _fast_motifs(rng, n))
    read, gain = rng.choice(species), _between(rng, 0.3, 10)
    responses = {
        "linear": f"{gain} * {read}",
        "Hill": f"{5 * gain:g} / (1 + ({read} / {max(n // 4, 1)})^3)",
        "threshold": f"piecewise({5 * gain:g}, {read} > {n // 3 * (read in 'ABCD')}, 0)",
    }
    disturbances = {
        "undisturbed": "",
        "dose": f"at time >= {rng.integers(2, 8)}: A = A + {n}",
        "division": f"at time >= 5: A = binomial(A, 0.5), {species[-1]} = binomial({species[-1]}, 0.5)",
        "slowing": "at time >= 5: f = f / 1000",
        "feedback": f"A => ; A * Y / {20 * gain * n:g}",
    }
    (response, rate), (how, more) = _pick(rng, responses), _pick(rng, disturbances)
    text = (
        f"species A = {n}, Y = 0; => A; {n / 5}; A => ; A / 5; f = {_between(rng, 1e3, 2e4) / n:.3g}\n{fast}"
    )
    text += f"\nact: => Y; {rate}; Y => ; Y / 2\n{more}"
    delays = {"act": (_between(rng, 0.1, 2), False)} if rng.random() < 0.5 else {}
    return Case(
        f"{motif}, {response} in {read}, {how}",
        text,
        [*dict.fromkeys(["A", *species, "Y"])],
        points,
        delays,
        {},
    )


def awkward_case(seed):
    rng = np.random.default_rng([seed, 22])
    if seed >= FIRST_STIFF:
        return _stiff_circuit(rng)
    return _dose_into_a_stage(rng) if rng.random() < 0.12 else _sharp_response(rng)


class Verdict(NamedTuple):
    method: str
    """The one that ran."""
    has_averaged: bool
    has_warned: bool
    miss: str
    """What is beyond the promise by more than chance explains, if anything."""
    paths: int
    """How many were compared. None were if the method's paths are the exact solver's to the digit."""


def judge(case, methods=("hybrid", "auto"), paths=(2000, 12_000), **options):
    """A verdict for each method. The larger samples are drawn where the smaller leave a doubt."""
    model = case.model()

    @cache
    def run(method, count, seed=1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sd.AccuracyWarning)
            given = {"select": case.select, "paths": count, "keep": count, "seed": seed, "progress": False}
            return sd.simulate(model, 0, END, case.points, method=method, **given, **options)

    @cache
    def compared(method):
        if np.array_equal(_values(run(method, 32)), _values(run("exact", 32))):
            return "", 0
        for count in paths:
            excess, miss = largest_excess(_values(run(method, count)), _values(run("exact", count, seed=2)))
            if excess < _DOUBTFUL:
                break
        return miss if excess > 1 else "", count

    # What `auto` chooses does not depend on the paths, and it then is that method.
    firsts = {method: run(method, 32) for method in methods}
    return {
        method: Verdict(
            first.method,
            "averaged" in first.reason,
            bool(first.doubts),
            *compared("hybrid" if first.method == "hybrid" else method),
        )
        for method, first in firsts.items()
    }


def _values(result):
    """By path, output and time. Rate rules are integrated to a tolerance, so their last digits do not count."""
    values = result.paths.to_dataarray().values.transpose(1, 0, 2)
    return np.round(values, 5)


def largest_excess(values, exact):
    """How far the worst mean, SD or distribution function is beyond the promise, where 1 is what chance explains."""
    # An outcome that fewer than 20 paths have says nothing about an SD.
    is_common = ((exact != np.median(exact, axis=0)).sum(axis=0) >= 20).ravel()
    found = []
    for name, (error, chance) in deviations(values, Summary.of(exact)).items():
        excess = (error - PROMISE[name]) / chance * (is_common if name == "SD" else 1)
        output, point = np.unravel_index(excess.argmax(), values.shape[1:])
        where = f"the {name} of output {output} at point {point}"
        found.append((excess.max(), f"{where} is off by {error[excess.argmax()]:.3f}"))
    return max(found)

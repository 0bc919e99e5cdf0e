"""Lanes change the time that exact paths take, and none of their digits."""

import warnings

import dwelling
import numpy as np
import pytest
from builder import build
from resumed_cases import CASES, CONSTANT, Case, gene, in_pieces, unbroken

import sbml_sdde as sd
from sbml_sdde.solvers.jump.exact import runner
from sbml_sdde.solvers.jump.lanes import kernel


def chain(length):
    steps = [f"R{n}: X{n} => X{n + 1}; {1 + n / 7} * X{n}" for n in range(length)]
    species = {f"X{n}": 5 for n in range(length + 1)}
    return build("make: => X0; 40", *steps, species=species, consuming={f"R{n}": n / 9 for n in range(2, 7)})


def with_events(*events):
    return gene("k", delayed={"R": 0.3}, events=list(events))


MORE_CASES = {
    "two groups of channels": Case(chain(11)),
    "five groups of channels": Case(chain(36)),
    "many like queues": Case(
        dwelling.dwelling(
            """species A = 60, B = 70, C = 50, D = 0, E = 20, F = 20
            make: => A + B + 2 C; 90 / (1 + delay(A, 0.7) / 50 + delay(B, 0.4) / 90 + delay(A, 1.3) / 70)
            a: A => B + C; A; b: B => D + E; B; c: C => F; C; e: E => F + A; E; f: F => D; F
            meet: A + B => C; A * B / 20; use: D => ; D + (delay(C, 1) + delay(E, 0.2) + delay(F, 2)) / 9""",
            a=sd.Gamma(2, 0.5),
            b=sd.Weibull(2, 1),
            c=0.8,
            e=sd.Uniform(1, 2),
            f=sd.Exponential(1),
        )
    ),
    "no delay": Case(gene("k")),
    "nothing left to happen": Case(build("D: X => ; X", species={"X": 30}, consuming={"D": 1})),
    "a system size": Case(gene("k / (1 + X / 400)", delayed={"R": 1}), {"system_size": 0.35}),
    "powers and logarithms": Case(
        gene("k * exp(-X / 900) * ln(2 + X) / (1 + (X / 80)^n)", parameters={"n": 2.7}), CONSTANT
    ),
    "a power of zero": Case(build("R: => X; 1 + X^0.7", "D: X => ; 2 * X", species={"X": 0})),
    "a power that is rounded": Case(gene("k - floor(2^(X / 50))")),
    "a function without a vector form": Case(gene("k * (1 + sin(X))")),
    "a drawn value in a function": Case(gene("k * exp(-tau)").with_variation({"tau": sd.Uniform(0, 1)})),
    "a drawn shape of a delay": Case(
        gene("k", delayed={"R": sd.Gamma("tau", 1)}).with_variation({"tau": sd.Uniform(0.5, 3)})
    ),
    "a rate that turns negative": Case(build("R: => X; 300 - 2 * X", "S: => X; 20", species={"X": 0})),
    "too few molecules": Case(
        build("make: => X; 40", "take: 3 X => Y; 20", species={"X": 0, "Y": 0}, delayed={"take": 0.5})
    ),
    "completions that are due together": Case(
        dwelling.dwelling(
            "species A = 60, B = 70, C = 0; a: A => B; A; b: B => 2 A + C; B; die: B => ; 0.3 * B", a=1, b=1
        )
    ),
    "a threshold": Case(with_events({"when": "X > 330", "set": {"X": 100}})),
    "a threshold with a delay": Case(
        with_events({"when": "X^1.5 > 5000", "delay": 0.2, "set": {"X": "X / 3"}})
    ),
    "a threshold on the past": Case(with_events({"when": "delay(X, 1) > 400", "set": {"k": "k / 2"}})),
    "a threshold that moves with time": Case(with_events({"when": "X > 600 - 40 * time", "set": {"X": 10}})),
    **{
        name: Case(dwelling.STEADY[name]()[0], {"system_size": 0.1})
        for name in ("crowding", "chain", "shared via")
    },
}
WITHOUT_LANES = {"a lag that varies", "a rate rule", "a driven rate rule and its past"}


@pytest.fixture
def both_ways(monkeypatch):
    """Gives what a function returns with all paths alone and in lanes, and whether lanes did run."""

    def run(simulate):
        compiled = []
        with monkeypatch.context() as patch:
            patch.setattr(runner, "FEWEST_BUSY", np.inf)
            alone = simulate()
        with monkeypatch.context() as patch:
            patch.setattr(runner, "WORTH_COMPILING", 0)
            patch.setattr(
                runner, "compile_lanes", lambda *given: compiled.append(1) or kernel.compile_lanes(*given)
            )
            return alone, simulate(), bool(compiled)

    return run


@pytest.mark.parametrize("name", CASES | MORE_CASES)
@pytest.mark.slow_but_every(4)
def test_a_path_is_the_same_in_lanes_and_alone(both_ways, name):
    def simulate():
        case, options = (CASES | MORE_CASES)[name], {"paths": 43, "seed": 5, "threads": 1}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            paths = [unbroken(case, "exact", **options), in_pieces(case, "exact", [4, 5.5], **options)]
        return paths, {str(one.message) for one in caught}

    (alone, warned_alone), (in_lanes, warned_in_lanes), used_lanes = both_ways(simulate)
    assert used_lanes == (name not in WITHOUT_LANES)
    assert np.ptp(alone[0], axis=0).any()
    np.testing.assert_array_equal(in_lanes, alone)
    np.testing.assert_array_equal(in_lanes[1], in_lanes[0])
    assert warned_in_lanes == warned_alone


def test_no_digit_depends_on_the_number_of_paths_or_threads(both_ways):
    def run(paths, threads):
        return sd.simulate(
            sd.example("her1"), 0, 20, 201, method="exact", paths=paths, seed=2, threads=threads
        )

    sizes = [(100, 1), (100, 7), (1, 1), (3, 1), (9, 1), (33, 2)]
    alone, in_lanes, _ = both_ways(lambda: [run(*size) for size in sizes])
    for result in in_lanes:
        np.testing.assert_array_equal(result["P"], alone[0]["P"][: len(result["P"])])
    np.testing.assert_array_equal(in_lanes[1].sd, alone[0].sd)


def test_lanes_take_over_once_they_are_worth_compiling(monkeypatch):
    compiled, model = [], build("R: => X; 1000 + 0 * X", "D: X => ; 1.01 * X", species={"X": 0})
    monkeypatch.setattr(
        runner, "compile_lanes", lambda *given: compiled.append(1) or kernel.compile_lanes(*given)
    )
    short = sd.simulate(model, 0, 1, 2, method="exact", paths=40, seed=1, threads=1)
    assert not compiled
    long = sd.simulate(model, 0, 40, 41, method="exact", paths=40, seed=1, threads=1)
    assert compiled
    np.testing.assert_array_equal(long["X"][:, :2], short["X"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gene("k / (300 - X)^2 * 1e5"), "rate of reaction 'R' is infinite or NaN"),
        (gene("k * sqrt(260 - X * 1.001)"), "rate of reaction 'R' is infinite or NaN"),
        (gene("20 * (260.5 - X)", delayed={"R": 1}), "rate of reaction 'R' is negative"),
    ],
)
def test_lanes_report_what_goes_wrong(monkeypatch, model, message):
    monkeypatch.setattr(runner, "WORTH_COMPILING", 0)
    monkeypatch.setattr("sbml_sdde.solvers.jump.exact.method._pilot", lambda *_: 1e4)
    with pytest.raises(sd.SimulationError, match=message):
        sd.simulate(model, 0, 20, 3, method="exact", paths=40, seed=1, threads=1)


def test_paths_take_turns_if_lanes_would_need_too_much_memory(both_ways, monkeypatch):
    monkeypatch.setattr(runner, "_MOST_BYTES", 2**16)
    assert not both_ways(lambda: unbroken(CASES["a fixed delay"], "exact", paths=40, seed=1, threads=1))[2]


@pytest.mark.slow
def test_growth_without_bound_is_given_up_in_lanes(monkeypatch):
    monkeypatch.setattr(runner, "WORTH_COMPILING", 0)
    with pytest.raises(sd.SimulationError, match="so much happens"):
        sd.simulate(
            build("R: => X; X", species={"X": 5}), 0, 1000, 2, method="exact", paths=64, seed=1, threads=1
        )

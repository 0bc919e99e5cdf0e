"""The hybrid's code for large models, which loops over tables, and the program that its runs share."""

import numpy as np
import pytest
from builder import build

import sbml_sdde as sd
from sbml_sdde.codegen import machine
from sbml_sdde.solvers.jump.core.kernel import compile_kernel
from sbml_sdde.solvers.jump.hybrid import method, program

LAWS = (
    "400 * exp(-{next} / 500)",
    "piecewise(300, {next} > 2000, 200) + {own} / 10",
    "(200 + 50 * sin(time)) * {next} / (100 + {next}) + signal",
    "100 + 300 * {own}^2 / (1e5 + {own}^2)",
)


def varied(species):
    """Steep, switching, timed and saturating rates, with a rate rule, a rare product of a delay and a dwell time."""
    names = [f"A{n}" for n in range(species)]
    lines = [
        f"species {own} = 300; => {own}; {LAWS[n % len(LAWS)].format(own=own, next=names[n - 1])}; {own} => ; {own}"
        for n, own in enumerate(names)
    ]
    lines += [
        f"species D{own} = 0; => D{own}; 3000; d{own}: D{own} => ; 1; D{own} => ; D{own}"
        for own in names[::2]
    ]
    lines += ["species R = 0; rare: => R; A1 / 3; R => ; 20 * R", "signal = 1; signal' = A0 / 100 - signal"]
    model = sd.load("\n".join(lines)).with_delay("rare", 0.5, consuming=False)
    for own in names[::2]:
        model = model.with_dwell(f"d{own}", 0.4)
    return model


@pytest.fixture
def plans(monkeypatch):
    """The plans of the hybrid's runs, which are made without trials. Each test compiles its own kernels."""
    made = []
    monkeypatch.setattr(method, "choose_coarseness", lambda problem, workers, plan: made.append(plan) or plan)
    compile_kernel.cache_clear()
    yield made
    compile_kernel.cache_clear()


@pytest.mark.slow
def test_loops_give_the_same_paths_as_code_that_is_written_out(plans, monkeypatch):
    results = []
    for most_unrolled in (0, 1000):
        monkeypatch.setattr(program, "MOST_UNROLLED_MOVES", most_unrolled)
        compile_kernel.cache_clear()
        result = sd.simulate(varied(8), 0, 3, 4, method="hybrid", paths=20, seed=1)
        results.append(result.paths.to_dataarray().values)
    assert plans[0].share_leapt > 0.5
    np.testing.assert_allclose(*results, rtol=1e-9)


@pytest.mark.usefixtures("plans")
@pytest.mark.slow
def test_the_code_of_a_leap_does_not_grow_with_the_model(monkeypatch):
    sizes, compile_function = [], machine.compile_function

    def measuring(assembly, *others):
        functions = assembly.split("\ndefine ")[1:]
        sizes.append(sum(one.count("\n  ") for one in functions if "_leap" in one.partition("(")[0]))
        return compile_function(assembly, *others)

    monkeypatch.setattr(machine, "compile_function", measuring)
    for species in (12, 48):
        sd.simulate(varied(species), 0, 0.01, 2, method="hybrid", paths=1, seed=1)
    assert sizes[0] > 1000
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.slow
def test_leaps_do_not_shrink_as_a_network_grows(plans):
    """The first output comes so soon that the delayed channels begin with single firings."""
    for size in (20, 300):
        steps = [f"R{n}: X{n} => X{(n + 1) % size}; 10 * X{n}" for n in range(size)]
        delays = {f"R{n}": 0.05 for n in range(0, size, 20)}
        model = build(*steps, species={f"X{n}": 100 for n in range(size)}, consuming=delays)
        sd.simulate(model, times=[0.005, 2], method="hybrid", paths=1, seed=1)
    small, large = plans
    assert large.share_leapt > 0.9
    assert large.leaps < 2 * small.leaps


def test_a_later_run_of_one_model_may_have_another_size_and_read_the_past():
    model = build(
        "R: => X; 1e3", "D: X =>; X", species={"X": 0}, parameters={"Y": None}, rules={"Y": "delay(X, 1)"}
    )
    options = {"method": "hybrid", "paths": 50, "seed": 1}
    for size in (1, 100):
        counts = size * sd.simulate(model, 0, 2, 3, select=["X"], system_size=size, **options)["X"][:, -1]
        np.testing.assert_allclose(counts.mean(), 1e3 * size * (1 - np.exp(-2)), rtol=0.02)
    result = sd.simulate(model, 0, 2, 3, select=["X", "Y"], system_size=100, **options)
    np.testing.assert_array_equal(result["Y"][:, 1:], result["X"][:, :-1])

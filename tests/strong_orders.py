"""Strong orders, measured between step sizes that share their Brownian paths."""

import numpy as np
from builder import build

import sbml_sdde as sd
from sbml_sdde.running.options import pose_problem
from sbml_sdde.running.threads import Threads
from sbml_sdde.solvers.sdde.equation import Equation
from sbml_sdde.solvers.sdde.integrator import Integrator
from sbml_sdde.solvers.sdde.options import Options

FINEST = 2**14


def strong_order(model, end, steps, *, theta, size=1.0, noise="correlated", form="reduced"):
    problem = pose_problem(model, 0, np.array([end], float), seed=1, history="constant", system_size=size)
    with Threads(1, progress=False) as workers:
        equation = Equation.of(problem, Options(noise, form, theta), workers)

        def final(count):
            integrator = Integrator(equation, count, merged=FINEST // count)
            return integrator.run(list(equation.program.rows), problem.times, 1, range(512)).values[:, -1]

        truth = final(FINEST)
        errors = [np.sqrt(np.mean((final(count) - truth) ** 2)) for count in steps]
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def with_state_dependent_noise(theta, noise="correlated", form="reduced"):
    # Births balance deaths, so there is little drift error to hide that of the noise.
    model = build(
        "b: X => 2 X; 9*X", "d: X => ; 9*X", "e: X => ; 0.01*X", species={"X": 500}, consuming={"e": 0.25}
    )
    return strong_order(model, 1, [32, 64, 128, 256], theta=theta, noise=noise, form=form)


def with_additive_noise(theta):
    # The loss has almost no noise of its own: it comes in many tiny firings.
    model = build(
        "make: => X; 1000", "lose: 0.000001 X => ; 2e6*X", species={"X": 500}, delayed={"make": 0.25}
    )
    return strong_order(model, 1, [32, 64, 128, 256], theta=theta)


def without_noise(theta, **delays):
    model = sd.example("feedback_loop").with_values(delays)
    return strong_order(model, 4, [64, 128, 256, 512], theta=theta, size=1e30)

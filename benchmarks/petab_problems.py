"""Likelihoods, gradients and whole fits of published PEtab problems, beside AMICI, fides and pyPESTO.

It needs `pip install amici fides pypesto`. AMICI compiles each model once, in about a minute, into build/amici.
"""

import contextlib
import importlib.util
import io
import itertools
import logging
import os
import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
from measures import DATA, duration
from speed import Table

import sbml_sdde as sd

PROBLEMS = {path.parent.name.split("_")[0]: path for path in sorted(DATA.glob("petab/problems/*/*.yaml"))}
FITTED = "Boehm", "Sneyd", "Brannmark"
SEEDS, ROUNDS = range(1, 4), 15
REACHED = 0.1
"""A fit has reached the best known optimum if its log-likelihood is within this of that at the nominal values."""
RIVAL_SECONDS = float(os.environ.get("RIVAL_SECONDS", "300"))
"""The processor time after which pyPESTO begins no further start."""


def pypesto_problem(name: str):
    import petab.v1
    import pypesto.petab

    logging.disable(logging.CRITICAL)
    tables = petab.v1.Problem.from_yaml(PROBLEMS[name])
    folder = Path(os.environ.get("AMICI_MODELS", "build/amici")) / name
    importer = pypesto.petab.PetabImporter(tables, output_folder=str(folder), model_name=name)
    with contextlib.redirect_stdout(io.StringIO()):
        problem = importer.create_problem(verbose=False)
    objective = getattr(problem.objective, "_objectives", [problem.objective])[0]
    objective.amici_solver.set_absolute_tolerance(1e-12)
    objective.amici_solver.set_relative_tolerance(1e-8)
    return problem, objective, problem.get_reduced_vector(np.array(tables.x_nominal_scaled))


def processor_time(work) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def evaluations(table: Table, name: str) -> None:
    """AMICI's times are those of its compiled part alone. Ours are whole calls, each with values never seen before."""
    from amici.sim import sundials

    ours, (theirs, objective, nominal) = sd.load_petab(PROBLEMS[name]), pypesto_problem(name)
    counter = itertools.count()

    def new_values() -> dict[str, float]:
        nudge = 1 + 1e-12 * next(counter)
        return {key: ours.nominal_values[key] * nudge for key in ours.bounds}

    def amici(order):
        objective.amici_solver.set_sensitivity_order(order)
        return sundials.run_simulations(objective.amici_model, objective.amici_solver, objective.edatas)

    _, expected = theirs.objective(nominal, sensi_orders=(0, 1))
    contenders = {
        "likelihood": (lambda: ours.log_likelihood(new_values()), partial(amici, 0), 1),
        "gradient": (lambda: ours.gradient(new_values()), partial(amici, 1), 1 / 3),
    }
    for what, (own, rival, most) in contenders.items():
        mine, other = np.min([(processor_time(own), processor_time(rival)) for _ in range(ROUNDS)], axis=0)
        table.add(
            f"{name} ({len(expected)} unknowns), {what}: {duration(mine)} against AMICI's {duration(other)}",
            f"{mine / other:.2f} times",
            f"at most {most:.2f}",
            mine <= most * other,
        )


def rival_fit(name: str, best: float) -> tuple[float, str]:
    """pyPESTO's processor time for each start that reaches `best`, and how many did."""
    import pypesto.optimize

    problem, *_ = pypesto_problem(name)
    np.random.seed(1)
    optimizer, began, ends = (
        pypesto.optimize.FidesOptimizer(verbose=logging.CRITICAL),
        time.process_time(),
        [],
    )
    while time.process_time() - began < RIVAL_SECONDS:
        ends += pypesto.optimize.minimize(
            problem, optimizer, n_starts=1, progress_bar=False
        ).optimize_result.fval
    hits = sum(-end > best - REACHED for end in ends)
    return (time.process_time() - began) / max(hits, 1), f"{hits} of {len(ends)} starts"


def without_starting_values(problem: sd.PetabProblem) -> sd.PetabProblem:
    tables = problem._tables
    blank = {key: one._replace(nominal=np.nan) for key, one in tables.parameters.items() if one.bounds}
    return sd.PetabProblem(tables._replace(parameters=tables.parameters | blank))


def fits(table: Table, name: str) -> None:
    problem = sd.load_petab(PROBLEMS[name])
    best, blank, times, reached = problem.log_likelihood(), without_starting_values(problem), [], 0
    for seed in SEEDS:
        began = time.process_time()
        reached += (
            sd.fit(blank, seed=seed, profiles=[], threads=1, progress=False).log_likelihood > best - REACHED
        )
        times.append(time.process_time() - began)
    mine, (other, hits) = statistics.fmean(times) * len(SEEDS) / max(reached, 1), rival_fit(name, best)
    table.add(
        f"{name}, to the optimum: {duration(mine)} ({reached} of {len(SEEDS)} whole searches) against pyPESTO's "
        f"{duration(other)} ({hits})",
        f"{mine / other:.2f} times",
        "at most 0.33",
        bool(reached) and mine <= other / 3,
    )


def main() -> bool:
    if not (PROBLEMS and all(map(importlib.util.find_spec, ("amici", "fides", "pypesto")))):
        print("Skipped: it needs amici, fides and pypesto, and petab/problems in SBML_SDDE_DATA.")
        return False
    table = Table()
    for name in PROBLEMS:
        evaluations(table, name)
    for name in FITTED:
        fits(table, name)
    return table.missed

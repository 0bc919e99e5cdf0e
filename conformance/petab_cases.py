"""The PEtab test suite, and the problems of its benchmark collection."""

import math
from pathlib import Path

import numpy as np
import pandas
import yaml
from verdicts import Verdict

import sbml_sdde as sd

LOG_LIKELIHOODS = {
    "Bachmann_MSB2011": 418.405733,
    "Boehm_JProteomeRes2014": -138.221997,
    "Brannmark_JBC2010": -141.889114,
    "Crauste_CellSystems2017": -190.963978,
    "Sneyd_PNAS2002": 319.791778,
}
"""At the nominal values, as AMICI gives them. Its -190.965219 for Crauste is a loose tolerance's: this is
libRoadRunner's at 1e-12."""
TOLERANCE = 1e-3
"""That of the suite's cases."""


def cases(data: Path) -> dict[str, Path]:
    found = sorted((data / "petab" / "suite").glob("v*/*/*_solution.yaml"))
    return {f"{one.parent.parent.name}-{one.parent.name}": one for one in found}


def problems(data: Path) -> dict[str, Path]:
    paths = {name: data / "petab" / "problems" / name / f"{name}.yaml" for name in LOG_LIKELIHOODS}
    return {name: path for name, path in paths.items() if path.exists()}


def judge_case(solution: Path) -> Verdict:
    expected = yaml.safe_load(solution.read_text())
    tables = [pandas.read_csv(solution.parent / name, sep="\t") for name in expected["simulation_files"]]
    try:
        problem = sd.load_petab(solution.with_name(solution.name.replace("_solution", "")))
        found = {"llh": problem.log_likelihood(), "chi2": problem.chi2()}
        found["unnorm_log_posterior"] = found["llh"] + problem.log_prior()
        errors = problem.simulate()["simulation"].to_numpy() - pandas.concat(tables)["simulation"].to_numpy()
    except (sd.ModelError, sd.SimulationError) as error:
        return Verdict("refused", str(error))
    for name in found.keys() & expected.keys():
        if not abs(found[name] - expected[name]) <= expected[f"tol_{name}"]:
            return Verdict("wrong", f"{name} is {found[name]}, not {expected[name]}")
    if not np.abs(errors).max() <= expected["tol_simulations"]:
        return Verdict("wrong", f"a simulated value is off by {np.abs(errors).max():g}")
    return Verdict("pass", "")


def judge_problem(path: Path) -> Verdict:
    try:
        found, expected = sd.load_petab(path).log_likelihood(), LOG_LIKELIHOODS[path.stem]
    except (sd.ModelError, sd.SimulationError) as error:
        return Verdict("refused", str(error))
    if math.isclose(found, expected, rel_tol=0, abs_tol=TOLERANCE):
        return Verdict("pass", "")
    return Verdict("wrong", f"the log-likelihood is {found}, not {expected}")

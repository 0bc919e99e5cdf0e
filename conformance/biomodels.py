"""BioModels without delays, against libRoadRunner."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import roadrunner
from verdicts import Verdict, attempt

import sbml_sdde as sd

END, POINTS = 100, 101
TOLERANCES = {"dde": 1e-3, "sdde": 1e-2}
"""As shares of each variable's range."""
_EXPLANATIONS = ("when there is none left", "still depends on the step")


def models(data: Path) -> list[Path]:
    return sorted((data / "biomodels" / "plain").glob("*.xml"))


def judge(path: Path) -> dict[str, Verdict]:
    try:
        expected = _by_roadrunner(path)
    except RuntimeError:
        return dict.fromkeys(TOLERANCES, Verdict("skipped"))
    return {method: attempt(_compare, path, method, expected) for method in TOLERANCES}


def _by_roadrunner(path: Path) -> pd.DataFrame:
    roadrunner.Logger.disableLogging()
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.integrator.maximum_num_steps = 200_000
    species = [*runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds()]
    names = list(dict.fromkeys([*species, *runner.getRateRuleIds()])) or list(
        runner.model.getGlobalParameterIds()
    )
    return pd.DataFrame(np.array(runner.simulate(0, END, POINTS, names)), columns=names)


def _compare(path: Path, method: str, expected: pd.DataFrame) -> Verdict:
    options = {"paths": 1, "system_size": 1e60, "threads": 1} if method == "sdde" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sd.AccuracyWarning)
        result = sd.simulate(path, 0, END, POINTS, method=method, select=list(expected), seed=1, **options)
    actual, sizes = result.mean.values, np.nan_to_num(np.abs(expected.values)).max(axis=0)
    # The two floors are for variables that are constant, or zero, up to the reference's own tolerances.
    ranges = (
        np.ptp(np.nan_to_num(expected.values), axis=0) + 1e-4 * sizes + 1e-9 * min(sizes.max(), 1) + 1e-300
    )
    errors = np.where(
        np.isnan(actual) & np.isnan(expected.values), 0, np.abs(actual - expected.values) / ranges
    )
    errors = np.nan_to_num(errors, nan=np.inf).max(axis=0)
    if errors.max() <= TOLERANCES[method]:
        return Verdict("pass")
    for warning in caught:
        if any(phrase in str(warning.message) for phrase in _EXPLANATIONS):
            return Verdict("explained", str(warning.message))
    return Verdict("wrong", f"{expected.columns[errors.argmax()]} is off by {errors.max():.2g} of its range")

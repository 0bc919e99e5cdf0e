"""Runs cases of the SBML Test Suite and judges them by its rule."""

import warnings

import numpy as np
import pandas as pd

import sbml_sdde as sd


def model_files(case):
    return sorted(case.glob(f"{case.name}-sbml-*.xml"))


def judge(path):
    """ "pass", "refused: ..." or "wrong: ..." for one file of a semantic case."""
    case = path.parent
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    variables, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "concentration")
    )
    expected = (
        pd.read_csv(case / f"{case.name}-results.csv", dtype=str, keep_default_na=False)
        .values[:, 1:]
        .astype(float)
    )
    start = float(settings["start"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sd.AccuracyWarning)
            model = sd.load(path)
            select = [
                f"[{name}]" if name in concentrations and name in model.species else name
                for name in variables
            ]
            times = (start, start + float(settings["duration"]), int(settings["steps"]) + 1)
            actual = sd.simulate(model, *times, method="dde", select=select, seed=1).mean[select].values
    except (sd.ModelError, sd.SimulationError) as error:
        return f"refused: {str(error).removeprefix(f'{path}: ')}"
    close = np.isclose(
        actual, expected, float(settings["relative"]), float(settings["absolute"]), equal_nan=True
    )
    if close.all():
        return "pass"
    row, column = np.argwhere(~close)[0]
    return f"wrong: {select[column]} at point {row} is {actual[row, column]}, not {expected[row, column]}"

"""The SBML Test Suite's semantic cases, judged by the suite's own rule."""

import re
from pathlib import Path

import numpy as np
from verdicts import Verdict, attempt

import sbml_sdde as sd


def cases(data: Path) -> list[Path]:
    return sorted(filter(levels, data.glob("sbml-test-suite/semantic/*")))


def levels(case: Path) -> list[Path]:
    """The case's model, in each level and version of SBML."""
    return sorted(case.glob(f"{case.name}-sbml-l?v?.xml"))


def mentions(case: Path, pattern: str) -> bool:
    return any(re.search(pattern, path.read_text("utf-8")) for path in case.glob("*.xml"))


def judge(case: Path, method: str = "dde") -> Verdict:
    """A case passes if its file in every level does."""
    verdicts = [attempt(_judge_file, path, method) for path in levels(case)]
    return max(verdicts, key=lambda verdict: ["pass", "refused", "wrong"].index(verdict.kind))


def has_no_reactions(case: Path) -> bool:
    """Then nothing is left to chance, and the exact solver must give the suite's answer."""
    return not mentions(case, r"<(\w+:)?reaction\b")


def read_settings(case: Path, model: sd.Model) -> tuple[dict[str, str], list[str], tuple[float, float, int]]:
    """All settings, what to select, and the start, end and points."""
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    variables, concentrations = (
        settings[key].replace(",", " ").split() for key in ("variables", "concentration")
    )
    select = [f"[{name}]" if name in concentrations and name in model.species else name for name in variables]
    start = float(settings["start"])
    return settings, select, (start, start + float(settings["duration"]), int(settings["steps"]) + 1)


def _judge_file(path: Path, method: str) -> Verdict:
    model, case = sd.load(path), path.parent
    settings, select, times = read_settings(case, model)
    actual = sd.simulate(model, *times, method=method, select=select, paths=1, seed=1).mean[select].values

    expected = np.loadtxt(case / f"{case.name}-results.csv", delimiter=",", skiprows=1)[:, 1:]
    close = np.isclose(
        actual, expected, float(settings["relative"]), float(settings["absolute"]), equal_nan=True
    )
    if close.all():
        return Verdict("pass")
    row, column = np.argwhere(~close)[0]
    return Verdict(
        "wrong",
        f"{path.name}: {select[column]} at point {row} is {actual[row, column]}, not {expected[row, column]}",
    )

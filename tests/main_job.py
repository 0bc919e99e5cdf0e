"""What users mostly do, checked against known answers. test_install.py runs it on the oldest dependencies.

It writes to the current folder. Name extras as arguments to try those instead.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray

import sbml_sdde as sd
from sbml_sdde.cli import main

SAMPLES = Path(__file__).parent / "samples"
LOOP = sd.example("closed_loop")
MEAN, SD = 250, np.sqrt(1000 * 0.25 * 0.75)
"""In the long run A is binomial: each of 1,000 molecules is there a quarter of the time."""
TIMES, PATHS = (0, 40, 5), 400


def assert_stationary(result, paths=PATHS):
    assert abs(result.mean["A"].iloc[-1] - MEAN) < 4 * SD / np.sqrt(paths)
    assert abs(result.sd["A"].iloc[-1] - SD) < 4 * SD / np.sqrt(2 * paths)


def simulate_draw_and_save():
    mean_field = sd.simulate(LOOP, *TIMES, method="dde")
    assert abs(mean_field.mean["A"][40] - MEAN) < 0.01
    for method in ("sdde", "exact"):
        result = sd.simulate(LOOP, *TIMES, method=method, paths=PATHS, seed=1, progress=True)
        assert_stationary(result)
    result.plot(overlay=mean_field).savefig("run.png")
    result.histogram("A").savefig("histogram.png")
    for name in ("run.csv", "run.nc"):
        result.save(name)
        again = sd.load_result(name)
        assert again.mean.equals(result.mean)
        assert again.model == LOOP
    assert again.paths.equals(result.paths)


def analyse():
    equations = sd.derive(LOOP)
    assert "tau" in str(equations)
    assert r"\tau" in equations.latex()
    assert sd.linearize(sd.example("feedback_loop")).stable
    report = sd.compare(LOOP, *TIMES, methods=["sdde", "exact"], paths=100, seed=1)
    assert report.agrees
    report.save("report.html")

    flags = "--vary tau=1,2 --end 40 --points 5 --method dde --out scan.nc --out scan.csv --plot scan.png"
    assert main(["scan", "closed_loop", *flags.split()]) == 0
    ends = xarray.load_dataset("scan.nc")["mean"].sel(variable="A", time=40)
    np.testing.assert_allclose(ends, [1000 / 3, 1000 / 4], atol=0.01)
    np.testing.assert_allclose(pd.read_csv("scan.csv", comment="#").query("time == 40")["A-mean"], ends)


def fit():
    sd.simulate(LOOP, 0, 8, 17, method="dde").mean.round(2).to_excel("data.xlsx")
    found = sd.fit(LOOP, "data.xlsx", {"tau": (0.5, 5)}, seed=1, starts=2)
    assert abs(found.values["tau"] - 2) < 1e-3
    found.save("fit.html")
    (posterior := found.posterior()).save("posterior.nc")
    assert abs(posterior.values["tau"] - 2) < 1e-3
    cells = sd.simulate(LOOP, times=[3], paths=100, method="exact", select="A", seed=1).paths.to_dataframe()
    found = sd.fit(LOOP, cells.droplevel("path"), {"tau": (1, 3)}, method="sdde", seed=2, starts=6, paths=500)
    assert abs(found.values["tau"] - 2) < 2 * np.ptp(found.intervals["tau"]) < 0.2
    seen = {"observables": {"y": "normal(A, 10)"}, "tracked": True, "seed": 1, "paths": 200}
    assert -6 < sd.log_likelihood(LOOP, pd.DataFrame({"time": [20], "y": [MEAN]}), **seen) < -3


def open_the_samples():
    for path in SAMPLES.glob("*.xml"):
        assert ("_sdde_table" if path.stem.startswith("experiment") else "sdde:") in sd.load(path).sbml
    for path in SAMPLES.glob("result_*"):
        stored = pd.read_csv(path.with_suffix(".csv"), comment="#").filter(like="-mean")
        np.testing.assert_allclose(sd.load_result(path).mean, stored)
    for path in SAMPLES.glob("scan_*.nc"):
        stored = pd.read_csv(path.with_suffix(".csv"), comment="#")["A-mean"]
        np.testing.assert_allclose(xarray.load_dataset(path)["mean"].sel(variable="A").values.ravel(), stored)


def antimony():
    # A' = 40 - 2 A from the start, as the history is constant.
    result = sd.simulate(SAMPLES / "notes_v1.ant", 0, 1, 2, method="dde")
    assert abs(result.mean["A"][1] - 20 * (1 - np.exp(-2))) < 1e-6


def dask():
    from distributed import Client

    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        assert_stationary(sd.simulate(LOOP, *TIMES, paths=PATHS, seed=1, executor=client))


def notebook():
    import ipykernel  # noqa: F401  (the bar becomes a widget where this is loaded)

    assert_stationary(sd.simulate(LOOP, *TIMES, paths=PATHS, seed=1, progress=True))
    assert "ipywidgets" in sys.modules


def omex():
    from sbml_sdde.cli import main

    result = sd.simulate(LOOP, *TIMES, paths=PATHS, seed=1)
    result.save("study.omex")
    assert main(["sedml", "-i", "study.omex", "-o", "again"]) == 0
    np.testing.assert_allclose(pd.read_csv("again/study.sedml/report.csv")["A-mean"], result.mean["A"])
    assert_stationary(sd.load_result("study.omex"))


def petab():
    problem = sd.load_petab(SAMPLES.parents[1] / "docs" / "petab" / "problem.yaml")
    assert abs(problem.simulate()["simulation"][1] - (60 - 40 * np.exp(-0.5))) < 1e-4


def stochpy():
    assert_stationary(sd.simulate(LOOP, 0, 20, 3, method="stochpy-nrm", paths=4, seed=1), paths=4)


def tellurium():
    import tellurium as te

    from sbml_sdde.adapters import tellurium as plugin

    plugin.install()
    runner = te.loada("J: A => B; A; K: B => A; B; A = 1000; B = 0")
    runner.setDelay("J", 2, consuming=True)
    assert_stationary(runner.sdde(*TIMES, paths=PATHS, seed=1))
    assert abs(runner.simulate(*TIMES)["[A]"][-1] - MEAN) < 0.01


if __name__ == "__main__":
    for step in sys.argv[1:] or ["simulate_draw_and_save", "analyse", "fit", "open_the_samples"]:
        globals()[step]()

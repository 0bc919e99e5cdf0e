"""Stability over a grid, against closed forms and `linearize`."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from matplotlib import pyplot
from scipy.special import lambertw

import sbml_sdde as sd
from sbml_sdde.cli import main

LINEAR = "X' = 1 - a * X - b * delay(X, tau); X = 1; a = 0.5; b = 1; tau = 1"


def rightmost(b, tau, a=0.5):
    return lambertw(-b * tau * np.exp(a * tau)) / tau - a


def test_the_root_is_lamberts_and_the_boundary_is_drawn_where_it_crosses():
    grid = sd.scan_stability(sd.load(LINEAR), {"b": [0.05, 0.8, 1, 4], "tau": [0.1, 1, 2, 3, 40]})
    roots = rightmost(grid["b"].values[:, None], grid["tau"].values)
    np.testing.assert_allclose(grid["growth"] + 1j * grid["frequency"], roots, rtol=1e-8)
    np.testing.assert_allclose(grid["steady_state"].sel(variable="X", tau=3), 1 / (0.5 + grid["b"]))
    assert sd.plot_scan(grid).axes[0].collections[-1].levels.tolist() == [0]
    line = sd.plot_scan(sd.scan_stability(sd.load(LINEAR), {"tau": np.linspace(2, 3, 21)})).axes[0].lines[-1]
    assert line.get_xdata()[0] == pytest.approx(np.arccos(-0.5) / 0.75**0.5, rel=1e-3)
    pyplot.close("all")


@pytest.mark.slow_but_every(3)
@pytest.mark.parametrize(
    ("name", "axis", "values"),
    [
        ("hes1", "transcription", [5, 30, sd.Gamma(8, 3)]),
        ("feedback_loop", "tau5", [0.1, 3.5, 50]),
        ("her1", "tau_m", [1, 12, 40]),
    ],
)
def test_each_point_is_what_linearize_finds(name, axis, values):
    model = sd.example(name)
    grid = sd.scan_stability(model, {axis: values})
    for value, growth in zip(values, grid["growth"].values, strict=True):
        there = (
            model.with_delay(axis, value, consuming=False)
            if name == "hes1"
            else model.with_values({axis: value})
        )
        assert growth == pytest.approx(sd.linearize(there).roots[0].real)


def test_an_unstable_branch_is_followed_and_a_point_without_a_state_is_named():
    model = sd.load("X' = X^2 - a; X = 0; a = 1")
    with pytest.warns(sd.AccuracyWarning, match="1 of 4 .* At a=-1"):
        grid = sd.scan_stability(model, {"a": [1, 4, 9, -1]}, {"X": 1.2})
    np.testing.assert_allclose(grid["growth"], [2, 4, 6, np.nan])
    with pytest.raises(sd.ModelError, match="event"):
        sd.scan_stability(model.with_event("time > 1", {"X": 1}), {"a": [1]})


def test_the_command_writes_what_the_samples_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.ant").write_text(LINEAR)
    command = ["scan", "m.ant", "--stability", "--vary", "tau=1,3"]
    assert main([*command, "--out", "stability_v1.csv", "--out", "stability_v1.nc", "--plot", "s.png"]) == 0
    assert main([*command, "--paths", "5"]) == 2
    for folder in (tmp_path, Path(__file__).parents[1] / "samples"):
        table = pandas.read_csv(folder / "stability_v1.csv", comment="#")
        assert [*table] == ["tau", "growth", "frequency", "X-steady"]
        for stored in (table, xarray.load_dataset(folder / "stability_v1.nc", engine="h5netcdf")):
            np.testing.assert_allclose(stored["growth"], rightmost(1, np.array([1, 3])).real)

"""Scans over a grid of values."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from builder import build
from checks import bound
from matplotlib import pyplot

import sbml_sdde as sd
from sbml_sdde.cli import main
from sbml_sdde.solvers.sdde.kernel.loop import compile_kernel

LOOP = sd.example("feedback_loop")
DECAY = build("R: A => B; k*A", species={"A": 2000, "B": 0}, parameters={"k": 1}, consuming={"R": 1})
GRID = {"k": [0.5, 1], "R": [0.25, 1.5], "A": [1000, 4000]}


def test_a_scan_is_right_at_every_point_and_compiles_once():
    compile_kernel.cache_clear()
    grid = sd.scan(DECAY, GRID, 0, 3, 2, paths=4000, seed=1)
    assert compile_kernel.cache_info().misses == 1
    assert grid["mean"].dims == ("k", "R", "A", "variable", "time")
    last, share = grid.sel(variable="B", time=3), 1 - np.exp(-grid["k"] * (3 - grid["R"]))
    spread = np.sqrt(grid["A"] * share * (1 - share))
    assert (abs(last["mean"] - grid["A"] * share) < bound(16) * spread / np.sqrt(4000)).all()
    assert (abs(last["sd"] - spread) < bound(16) * spread / np.sqrt(8000)).all()
    alone = sd.simulate(
        DECAY.with_values({"A": 4000}).with_delay("R", 1.5, consuming=True), 0, 3, 2, paths=4000, seed=1
    )
    np.testing.assert_array_equal(grid["sd"][-1, -1, -1].T, alone.sd)


@pytest.mark.parametrize("kind", ["pool", "client"])
@pytest.mark.parametrize("grid", [GRID, {"R": [sd.Gamma(2, 1), "2 * k"]}])
@pytest.mark.slow
def test_a_scan_on_an_executor(kind, grid, request):
    remote = sd.scan(DECAY, grid, 0, 3, 4, seed=1, executor=request.getfixturevalue(kind))
    assert remote.identical(sd.scan(DECAY, grid, 0, 3, 4, seed=1))


def test_a_point_that_blows_up_costs_no_other():
    model = build("R: => X; k*X^2", species={"X": 100}, parameters={"k": 0})
    with pytest.warns(sd.AccuracyWarning, match="1 of 2 grid points failed.*k=1"):
        grid = sd.scan(model, {"k": [0.001, 1]}, 0, 1, 2, method="dde")
    np.testing.assert_allclose(grid["mean"][:, 0, 1], [1000 / 9, np.nan], rtol=1e-7)
    with pytest.warns(sd.AccuracyWarning, match="failed.*starts at -1"):
        assert np.isnan(sd.scan(DECAY, {"A": [1000, -1]}, 0, 1, 2)["mean"][:, 0, 0]).values.tolist() == [
            False,
            True,
        ]
    assert ["cannot be continued" in doubt for doubt in grid["doubts"].values] == [False, True]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"tau": [1]}, {}, "Did you mean 'tau"),
        ({"tau4": [1, -1]}, {}, "'R4' is -1"),
        ({"tau4": 1}, {}, "must be a list"),
        ({"tau4": [1, 1.0]}, {}, "repeat"),
        ({"R1": [1]}, {}, "no delay to scan"),
        ({"c": [1]}, {"path": 3}, "Did you mean 'paths'"),
        (0, {}, "must map ids"),
    ],
)
def test_mistakes_in_a_grid(grid, options, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.scan(LOOP, grid, **options)


def test_plots_show_the_grid():
    grid = sd.scan(DECAY, GRID, 0, 3, 4, method="dde")
    with pytest.raises(sd.ModelError, match=r"\.sel"):
        sd.plot_scan(grid)
    heat = sd.plot_scan(grid.sel(A=1000), "B", time=2).axes[0]
    np.testing.assert_array_equal(
        heat.collections[0].get_array(), grid["mean"].sel(A=1000, variable="B", time=2).T
    )
    line = sd.plot_scan(grid.sel(A=1000, k=1), "B").axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), 1000 * (1 - np.exp(line.get_xdata() - 3)), rtol=1e-6)
    pyplot.close("all")


@pytest.mark.slow
def test_the_command_line_and_the_stored_samples(client, tmp_path, capsys):
    flags = [
        "--vary",
        "tau=1:2:2",
        "--vary",
        "k1=0.5,1",
        "--end",
        "3",
        "--points",
        "4",
        "--seed",
        "1",
        "--paths",
        "50",
    ]
    files = [
        f"--{flag}={tmp_path / name}" for flag, name in (("out", "s.nc"), ("out", "s.csv"), ("plot", "s.png"))
    ]
    assert main(["scan", "closed_loop", *flags, *files, "--scheduler", client.scheduler.address]) == 0
    samples = Path(__file__).parents[1] / "samples"
    for stem in (tmp_path / "s", samples / "scan_v1"):
        grid = xarray.load_dataset(stem.with_suffix(".nc"))
        table = pandas.read_csv(stem.with_suffix(".csv"), comment="#", index_col=[0, 1, 2])
        assert table["A-sd"][2, 0.5, 3] == pytest.approx(
            grid["sd"].sel(tau=2, k1=0.5, variable="A", time=3).item()
        )
        assert (grid.attrs["sbml_sdde_scan_format"], json.loads(grid.attrs["options"])["seed"]) == (1, 1)
        assert sd.load(grid.attrs["sbml"]).id == "closed_loop"
    outputs = []
    for extra in ([], ["--scheduler", client.scheduler.address]):
        assert main(["run", "closed_loop", *flags[4:], *extra]) == 0
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1]
    assert main(["scan", "closed_loop", "--vary", "tau=1:2"]) == 2

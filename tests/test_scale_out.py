"""Scans and executors, on real pools and a real Dask cluster on loopback."""

import json
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from builder import build
from checks import bound
from distributed import Client, LocalCluster
from matplotlib import pyplot

import sbml_sdde as sd
from sbml_sdde.cli import main
from sbml_sdde.solvers.sdde.kernel import compile_kernel

LOOP = sd.example("feedback_loop")
DECAY = build("R: A => B; k*A", species={"A": 2000, "B": 0}, parameters={"k": 1}, consuming={"R": 1})
GRID = {"k": [0.5, 1], "R": [0.25, 1.5], "A": [1000, 4000]}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


def assert_identical(one, other):
    assert one.paths.identical(other.paths)
    assert one.mean.equals(other.mean)
    assert one.sd.equals(other.sd)
    assert one.met_zero.equals(other.met_zero)
    assert (one.options, one.doubts) == (other.options, other.doubts)


@pytest.mark.parametrize("kind", ["threads", "pool", "client"])
@pytest.mark.parametrize(
    "options",
    [
        {"paths": 9001, "keep": 2500, "end": 30, "points": 601},
        {"paths": 90, "method": "exact", "end": 5, "history": {"X": "900 + time"}},
        {"method": "dde", "end": 5},
    ],
)
def test_an_executor_changes_no_digit(kind, options, request):
    model = LOOP.with_delay("R5", sd.Gamma(2.5, 1.4), consuming=True)
    remote = sd.simulate(model, seed=1, executor=request.getfixturevalue(kind), **options)
    assert_identical(remote, sd.simulate(model, seed=1, threads=1, **options))


def test_tasks_of_many_batches_and_their_warnings(pool):
    model = build("R: => X; 3", "D: X => ; X", species={"X": 20})
    options = {"paths": 9000, "keep": 40, "seed": 1, "points": 20_001, "end": 20, "dt": 0.001}
    with pytest.warns(sd.AccuracyWarning, match="ran out of 'X'"):
        assert_identical(sd.simulate(model, executor=pool, **options), sd.simulate(model, **options))


def test_stochpy_runs_on_workers(client):
    options = {"method": "stochpy-nrm", "paths": 6, "seed": 1, "end": 0.1, "points": 3}
    assert_identical(sd.simulate(DECAY, executor=client, **options), sd.simulate(DECAY, **options))


def test_a_killed_worker_loses_nothing_and_counts_nothing_twice(client):
    killed = []

    def kill_a_busy_worker():
        while not (busy := [worker for worker, tasks in client.processing().items() if len(tasks)]):
            time.sleep(0.01)
        time.sleep(0.3)
        victim = client.run(os.getpid, workers=busy[:1])[busy[0]]
        killed.append(sum(map(len, client.processing().values())))
        os.kill(victim, signal.SIGKILL)

    options = {"paths": 150_000, "keep": 3000, "seed": 1}
    killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
    killer.start()
    remote = sd.simulate(LOOP, executor=client, **options)
    killer.join()
    assert killed[0] > 0
    assert_identical(remote, sd.simulate(LOOP, **options))
    client.wait_for_workers(2)


def past_that_differs_by_process(time):
    return 500 + os.getpid() % 1e9 * 1e-4


@pytest.mark.parametrize("points", [1, 8])
def test_a_history_that_a_worker_sees_differently_is_refused(points, pool):
    with pytest.raises(sd.SimulationError, match="other values on a worker"):
        sd.scan(
            LOOP,
            {"b": range(1000, 1000 + points)},
            end=1,
            history={"Y": past_that_differs_by_process},
            executor=pool,
        )


def test_failures_are_explained(pool):
    with pytest.raises(sd.ModelError, match="executor cannot be 4"):
        sd.simulate(LOOP, executor=4)
    with pytest.raises(sd.ModelError, match="cannot be sent to the executor"):
        sd.simulate(LOOP, history={"X": lambda time: 900}, executor=pool)
    with pytest.raises(sd.SimulationError, match="reaction 'R' is infinite"):
        sd.simulate(build("R: => X; X^2", species={"X": 100}), dt=0.001, end=1, executor=pool)
    with ProcessPoolExecutor(1, get_context("spawn")) as broken:
        broken.submit(os._exit, 1).exception()
        with pytest.raises(sd.SimulationError, match="executor failed"):
            sd.scan(LOOP, {"c": [1]}, executor=broken)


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
    samples = Path(__file__).parent / "samples"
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

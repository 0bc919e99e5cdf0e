"""Executors: real pools and a real Dask cluster on loopback."""

import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from builder import build
from methods import assert_identical

import sbml_sdde as sd

LOOP = sd.example("feedback_loop")


@pytest.mark.slow
def test_tasks_of_many_batches_and_their_warnings(pool):
    model = build("R: => X; 3", "D: X => ; X", species={"X": 20})
    options = {"paths": 9000, "keep": 40, "seed": 1, "points": 20_001, "end": 20, "dt": 0.001}
    with pytest.warns(sd.AccuracyWarning, match="ran out of 'X'"):
        assert_identical(sd.simulate(model, executor=pool, **options), sd.simulate(model, **options))


@pytest.mark.slow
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
@pytest.mark.slow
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

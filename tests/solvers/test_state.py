"""The contract of every kernel: start some paths, advance them to a time, and copy them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from resumed_cases import CASES

from sbml_sdde.running.methods import find_method
from sbml_sdde.running.options import pose_problem
from sbml_sdde.running.threads import Threads
from sbml_sdde.running.variation import prepare_sampler

KERNELS = {
    "exact": ("exact", {}),
    "hybrid": ("hybrid", {}),
    "sdde": ("sdde", {}),
    "sdde, implicit": ("sdde", {"scheme": "implicit"}),
    "dde": ("dde", {}),
}
UNEVEN = np.array([0.5, 1.03, 2.5, 3, 4, 4.37, 5.5, 9, 12])
"""Some are the times of events, and some fall within a step of the SDDE."""
MODELS = [
    "a random dwell time with losses",
    "events at and after the stops",
    "a delayed event",
    "a dose into a dwell time",
    "a driven rate rule and its past",
    "a delay that differs by path",
    "a random delay",
]


@pytest.mark.filterwarnings('ignore:method="dde" takes the mean')
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_but_every(6)
def test_paths_stop_are_copied_and_go_on_as_if_nothing_had_happened(kernel, name):
    (method_name, options), case = KERNELS[kernel], CASES[name]
    method = find_method(method_name)
    paths = range(1 if method.deterministic else 21)
    problem = replace(pose_problem(case.model, 0, UNEVEN, seed=1, **case.options), paths=len(paths))
    with Threads(1, progress=False) as workers:
        runner = prepare_sampler(method, problem, method.options_from(options), workers, None).runner
        whole = runner.sample(paths).values
        state, chosen = runner.start(paths), np.array(paths)
        assert (state.time, state.paths) == (0, len(paths))
        for points in np.split(np.arange(len(UNEVEN)), [1, 2, 4, 5, 6]):
            batch, later = runner.advance(state, UNEVEN[points])
            # The deterministic solver starts afresh where it has stopped.
            np.testing.assert_allclose(
                batch.values, whole[:, points][:, :, chosen], rtol=1e-6 * method.deterministic
            )
            np.testing.assert_array_equal(runner.advance(state, UNEVEN[points])[0].values, batch.values)
            assert later.time == UNEVEN[points[-1]]
            # As in a particle filter: some paths are dropped, and others doubled.
            picks = np.random.default_rng(points[0]).integers(len(chosen), size=len(chosen))
            state, chosen = pickle.loads(pickle.dumps(later.copy(picks))), chosen[picks]

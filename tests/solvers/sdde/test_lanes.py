"""The number of lanes changes how many paths run at once, and none of their digits."""

import numpy as np
import pytest
from resumed_cases import CASES, in_pieces, unbroken

import sbml_sdde as sd
from sbml_sdde.codegen.machine import host
from sbml_sdde.solvers.sdde import integrator


@pytest.fixture
def widths(monkeypatch):
    """Collects the lanes of each kernel that is used."""
    compile_kernel, found = integrator.compile_kernel, set()

    def noting_the_width(*arguments):
        kernel = compile_kernel(*arguments)
        found.add(kernel.run.target.lanes)
        return kernel

    monkeypatch.setattr(integrator, "compile_kernel", noting_the_width)
    return found


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a random dwell time with losses", {}),
        ("a delay that differs by path", {"dt": 0.01}),
        ("a lag that varies", {"dt": 0.01}),
        ("a delayed event", {"dt": 0.01}),
        ("a fixed delay", {"dt": 0.05, "scheme": "implicit"}),
    ],
)
def test_paths_do_not_depend_on_the_number_of_lanes(monkeypatch, widths, name, options):
    paths = {}
    options = {"paths": 43, "seed": 5, **options}
    for lanes in (16, 8, 32):
        monkeypatch.setattr(integrator, "host", lambda lanes=lanes: host(lanes))
        paths[lanes] = [
            unbroken(CASES[name], "sdde", **options),
            in_pieces(CASES[name], "sdde", [5], **options),
        ]
        np.testing.assert_array_equal(paths[lanes], paths[16])
    assert widths == {8, 16, 32}


def test_only_many_paths_get_wide_blocks_and_no_statistic_changes(monkeypatch, widths):
    def run(paths, *, has_avx512):
        widths.clear()
        monkeypatch.setattr(integrator, "_has_avx512", lambda: has_avx512)
        return sd.simulate(sd.example("feedback_loop"), 0, 6, 51, paths=paths, seed=5, keep=50)

    narrow = run(20_011, has_avx512=False)
    assert widths == {16}
    wide = run(20_011, has_avx512=True)
    assert widths == {32}
    assert wide.mean.equals(narrow.mean)
    assert wide.sd.equals(narrow.sd)
    few = run(50, has_avx512=True)
    assert widths == {16}
    np.testing.assert_array_equal(few["X"], wide["X"])

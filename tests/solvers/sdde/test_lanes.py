"""The number of lanes changes how many paths run at once, and none of their digits."""

import numpy as np
import pytest
from resumed_cases import CASES, in_pieces, unbroken

from sbml_sdde.codegen.machine import host
from sbml_sdde.solvers.sdde import integrator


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
def test_paths_do_not_depend_on_the_number_of_lanes(monkeypatch, name, options):
    compile_kernel, widths, paths = integrator.compile_kernel, set(), {}

    def noting_the_width(*arguments):
        kernel = compile_kernel(*arguments)
        widths.add(kernel.run.target.lanes)
        return kernel

    monkeypatch.setattr(integrator, "compile_kernel", noting_the_width)
    options = {"paths": 43, "seed": 5, **options}
    for lanes in (16, 8, 32):
        monkeypatch.setattr(integrator, "host", lambda lanes=lanes: host(lanes))
        paths[lanes] = [
            unbroken(CASES[name], "sdde", **options),
            in_pieces(CASES[name], "sdde", [5], **options),
        ]
        np.testing.assert_array_equal(paths[lanes], paths[16])
    assert widths == {8, 16, 32}

"""Restoring a saved state. libRoadRunner crashes where this goes wrong, so it runs in a process of its own."""

import math
import subprocess
import sys

import pytest

SESSION = """
import pickle
import tellurium as te
from sbml_sdde.adapters import tellurium as plugin

plugin.install()
r = te.loada("J: A => B; k*A; A = 2000; B = 0; k = 1")
r.k = 0.5
r.getFullStoichiometryMatrix()
r.saveState("state.dat")
r.k = 7
try:
    r.loadState("missing.dat")
except RuntimeError:
    print(r.k)
r.loadState("state.dat")
r.setDelay("J", 1.5, consuming=True)
print(r.simulate(0, 2, 3)["[B]"][-1])

r.reset()
for restore, save in [(r.loadStateS, r.saveStateS), (r.__setstate__, r.__getstate__)]:
    r.getReducedStoichiometryMatrix()
    restore(save())
    r.getFullStoichiometryMatrix()
r.setEvent("time >= 9", {"k": 0})
print(pickle.loads(pickle.dumps(r)).simulate(0, 2, 3)["[B]"][-1])
"""


@pytest.mark.slow
def test_a_model_can_be_changed_after_its_matrices_were_read_and_a_state_was_loaded(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", SESSION], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    completed = 2000 * (1 - math.exp(-0.5 * 0.5))
    assert [*map(float, run.stdout.split())] == pytest.approx([7, completed, completed])

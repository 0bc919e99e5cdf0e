"""StochPy's own models, against closed forms and against StochPy."""

import json
import os
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from checks import assert_moments, bound

import sbml_sdde as sd
from sbml_sdde.support.errors import quietly

SHIPPED = sorted((Path(find_spec("stochpy").origin).parent / "pscmodels").glob("[!_]*.py"))
GENE = """# A gene => its message
FIX: G
make:
    G > G + {2} M
    k*G*exp(-k2**2)
decay:
    M > $pool
    0.5*M
G = 2
M = 0
k = 30
k2 = 0
"""


def in_stochpy(script, folder):
    """In a process of its own, since StochPy writes to the home folder. Returns what the script calls `answer`."""
    script = (
        f"import json, os, numpy, stochpy\n{script}\njson.dump(answer, open({str(folder / 'answer')!r}, 'w'))"
    )
    environment = os.environ | {"HOME": str(folder), "MPLBACKEND": "agg"}
    subprocess.run(
        [sys.executable, "-c", script], cwd=folder, env=environment, check=True, capture_output=True
    )
    return json.loads((folder / "answer").read_text())


def test_a_file_as_it_is_saved_on_windows(tmp_path):
    (path := tmp_path / "gène.psc").write_bytes(GENE.replace("\n", "\r\n").encode("utf-8-sig"))
    result = sd.simulate(path, times=[1], method="dde")
    assert result.mean.iloc[0].to_dict() == pytest.approx({"G": 2, "M": 240 * (1 - np.exp(-0.5))})


@pytest.mark.slow_but_every(6)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GENE.replace("M > $pool", "M = $pool"), "'decay' is reversible"),
        (GENE.replace("0.5*M", "0.5*M*(("), "StochPy cannot read"),
        (GENE.replace("M = 0\n", ""), "'M' has no initial"),
        (GENE.replace("k = 30\n", ""), "'k'"),
        (GENE + "Event: late, gt(M, 3), 2.0\n{\nM = 0\n}\n", "Event 'late' has a delay"),
    ],
)
def test_what_has_no_clear_meaning_is_refused_by_name(text, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.simulate(text, method="dde")


@pytest.mark.slow
def test_a_live_simulator_brings_its_values_and_delays(tmp_path):
    (tmp_path / "gene.psc").write_text(GENE.replace("{2} ", "").replace("*exp(-k2**2)", ""))
    sbml, refusal = in_stochpy(
        """
import sbml_sdde as sd
live = stochpy.SSA("Direct", "gene.psc", os.getcwd(), IsInteractive=False)
live.ChangeParameter("k", 50)
live.ChangeInitialSpeciesCopyNumber("M", 7)
live.SetDelayParameters({"make": ("gamma", 2, 0.25), 1: ("fixed", 3)}, nonconsuming_reactions=["make"])
answer = [sd.load(live).sbml]
live.SetDelayParameters({"make": ("triangular", 1, 2, 3)})
try:
    sd.load(live)
except sd.ModelError as error:
    answer.append(str(error))""",
        tmp_path,
    )
    model = sd.load(sbml)
    assert model == model.with_delay("make", sd.Gamma(2, 0.25), consuming=False).with_delay(
        "decay", 3, consuming=True
    )
    result = sd.simulate(model, times=[20], method="exact", seed=1)
    assert (model.value("M"), "'make' has a triangular" in refusal) == (7, True)
    assert_moments(result["M"], 200, 200**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [one for one in SHIPPED if one.stem not in ("chain500", "chain1500")], ids=lambda one: one.stem
)
def test_each_model_that_stochpy_ships_agrees_with_it(path, tmp_path):
    (psc := tmp_path / "m.psc").write_text(runpy.run_path(path)["model"])
    with quietly():
        model = sd.load(psc)
        pace = sum(map(model.value, model.reactions))
        end = {"dsmts_003_03": 27.0, "dsmts_003_04": 30.0}.get(path.stem, min(150 / pace, 50.0))
        ours = sd.simulate(model, times=[end], method="exact", paths=4000, seed=1)
    # StochPy's last step passes the end, so the state there is read from its path.
    theirs = in_stochpy(
        f"""
live = stochpy.SSA("Direct", "m.psc", os.getcwd(), IsInteractive=False)
answer = {{name: [] for name in live.SSA.parse.species}}
for seed in range(100):
    numpy.random.seed(seed)
    live.DoStochSim(mode="time", end={1.1 * end}, quiet=True)
    data = live.data_stochsim
    row = data.species[numpy.searchsorted(data.time.ravel(), {end}, "right") - 1]
    for name in answer:
        answer[name].append(float(row[data.species_labels.index(name)]))""",
        tmp_path,
    )
    assert set(theirs) <= set(model.species)
    for name, values in theirs.items():
        spread = max(ours.sd[name][end], np.std(values))
        assert (
            abs(np.mean(values) - ours.mean[name][end])
            <= bound(len(theirs) * len(SHIPPED)) * spread * (1 / 100 + 1 / 4000) ** 0.5
        )

"""The package as users get it: installed into a fresh environment, away from the checkout."""

import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def call(*command, cwd):
    return subprocess.run(
        list(map(str, command)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_model_runs(origin, tmp_path):
    requirement = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env", with_pip=True)
    scripts = tmp_path / "env" / "bin"
    call(scripts / "python", "-m", "pip", "install", "--quiet", requirement, cwd=tmp_path)

    command = "run feedback_loop --end 120 --paths 10000 --seed 1 --out run.nc --plot run.png"
    call(scripts / "sbml-sdde", *command.split(), cwd=tmp_path)
    assert (tmp_path / "run.png").stat().st_size > 10_000
    mean = call(
        scripts / "python",
        "-c",
        "import sbml_sdde as sd; print(sd.load_result('run.nc').mean.X[120])",
        cwd=tmp_path,
    )
    assert float(mean) == pytest.approx(402.5, abs=4)
    missing = subprocess.run(
        [scripts / "sbml-sdde", "run", "hes1", "--method", "stochpy-nrm"], cwd=tmp_path, capture_output=True
    )
    assert (missing.returncode, b'pip install "stochpy>=2.5,<3"' in missing.stderr) == (2, True)
    # From the checkout's root its own code is imported, and the examples come from the installed copy.
    assert (
        call(scripts / "python", "-c", "import sbml_sdde as sd; print(sd.example('hes1').id)", cwd=ROOT)
        == "hes1\n"
    )

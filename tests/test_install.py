"""The package as users get it: installed into a fresh environment, away from the checkout."""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = ["antimony", "dask", "notebook", "omex", "petab", "stochpy", "tellurium"]
"""Those for users. main_job.py has a step for each."""


def call(*command, cwd):
    return subprocess.run(
        list(map(str, command)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def new_environment(folder):
    """Returns its folder of scripts."""
    venv.create(folder / "env", with_pip=True)
    return folder / "env" / "bin"


def pip(scripts, *arguments):
    call(scripts / "python", "-m", "pip", "--quiet", *arguments, cwd=scripts)


def requirements(lines, **platform):
    return [one for one in map(Requirement, lines) if not one.marker or one.marker.evaluate(platform)]


def floors(lines):
    return {
        one.name: clause.version
        for one in requirements(lines)
        for clause in one.specifier
        if clause.operator == ">="
    }


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


def test_every_dependency_has_a_floor():
    assert set(floors(PROJECT["dependencies"])) == {one.name for one in requirements(PROJECT["dependencies"])}


@pytest.mark.parametrize(
    ("system", "machine", "newest"),
    [
        ("darwin", "x86_64", "0.45.1"),
        ("darwin", "arm64", "0.50"),
        ("linux", "x86_64", "0.50"),
        ("win32", "AMD64", "0.50"),
    ],
)
def test_only_intel_macs_are_held_to_their_last_wheel_of_llvmlite(system, machine, newest):
    allowed = ["0.45.1", "0.46", "0.50"]
    for one in requirements(PROJECT["dependencies"], sys_platform=system, platform_machine=machine):
        if one.name == "llvmlite":
            allowed = list(one.specifier.filter(allowed))
    assert allowed[-1] == newest


@pytest.mark.slow
@pytest.mark.skipif(
    sys.version_info >= (3, 12), reason="the oldest releases have wheels for the oldest Python"
)
def test_the_main_job_runs_on_the_lowest_versions(wheel, tmp_path):
    scripts, lines = new_environment(tmp_path), list(PROJECT["dependencies"])
    # First without the extras, which could hide a dependency that is not declared.
    for extras in ([], EXTRAS):
        lines += [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
        pins = [f"{name}=={version}" for name, version in floors(lines).items()]
        pip(scripts, "install", "--no-compile", f"{wheel}[{','.join(extras)}]".removesuffix("[]"), *pins)
        call(scripts / "python", ROOT / "tests" / "main_job.py", *extras, cwd=tmp_path)


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """Of one environment for every origin, so that the dependencies are installed once."""
    return new_environment(tmp_path_factory.mktemp("newest"))


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["git", "wheel"])
def test_the_demo_model_runs(origin, scripts, request, tmp_path):
    requirement = request.getfixturevalue("wheel") if origin == "wheel" else f"git+{ROOT.as_uri()}"
    pip(scripts, "uninstall", "--yes", "sbml-sdde")
    assert not (scripts / "sbml-sdde").exists()
    pip(scripts, "install", "--no-compile", requirement)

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


def test_every_folder_of_code_is_in_the_list_of_packages():
    """An editable install finds a folder that a wheel would leave out."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for path in (ROOT / folder).rglob("__init__.py")
    }
    assert found == {*settings["packages"]}

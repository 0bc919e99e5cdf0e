"""The docs' code runs, and the code's layout is the one that they describe."""

import ast
import os
import re
import shutil
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin

ROOT = Path(__file__).parent.parent
LAYERS = ["version", "support", "distributions", "tables", "network", "sbml", "model"]
LAYERS += ["derivation", "codegen", "sedml", "results", "dynamics", "solvers", "running", "analysis"]
LAYERS += ["studies", "fitting", "cli"]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem not in ("README", "usage")))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings(
    "ignore:The initial amount of 'species_0'",
    "ignore:'k2' ends at its upper bound",
    "ignore:'tB' .* its upper bound",
    "ignore:The intervals still moved",
)
def test_python_examples_run(page, tmp_path, monkeypatch, request):
    for name in re.findall(r'"(BIOMD\d+\.xml)"', page.read_text("utf-8")):
        shutil.copy(request.getfixturevalue("data") / "biomodels" / "plain" / name, tmp_path)
    for path in (ROOT / "docs" / "stat5.csv", *(ROOT / "docs" / "petab").iterdir()):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": page.stem}
    try:
        for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(block, names)
    finally:
        pyplot.close("all")
        plugin.uninstall()
    assert any(isinstance(value, sd.Model | sd.Result) for value in names.values())


@pytest.mark.slow
def test_the_tutorial_runs_in_a_real_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    # The kernel picks its own backend, as it does for users.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = Counter(kind for output in outputs for kind in output.get("data", {}))
    assert (kinds["text/html"], kinds["text/latex"], kinds["image/png"]) == (3, 1, 5)
    assert "Agreement between sdde and stochpy-nrm" in str(outputs)
    assert "Warning" not in "".join(output.get("text", "") for output in outputs)


def test_imports_point_only_up_the_layout():
    package = ROOT / "sbml_sdde"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in LAYERS:
                assert LAYERS.index((node.module or node.names[0].name).split(".")[0]) < LAYERS.index(
                    parts[0]
                ), path


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for types count too."""
    files = {
        ".".join(["sbml_sdde", *path.relative_to(ROOT).with_suffix("").parts[folder == "sbml_sdde" :]]): path
        for folder in ("sbml_sdde", "adapters")
        for path in (ROOT / folder).rglob("*.py")
    }
    imports = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                imports[name] |= {module, *(f"{module}.{one.name}" for one in node.names)} & files.keys()
    assert "sbml_sdde.solvers.sdde.kernel.step" in imports["sbml_sdde.solvers.sdde.kernel.scheme"]
    TopologicalSorter(imports).prepare()


def test_the_reference_has_every_public_name():
    assert sorted(re.findall(r"::: sbml_sdde\.(\w+)", (ROOT / "docs" / "api.md").read_text())) == sorted(
        sd.__all__
    )

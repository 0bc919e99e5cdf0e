"""The docs' code runs, and the code's layout is the one that they describe."""

import ast
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import sbml_sdde as sd

ROOT = Path(__file__).parent.parent
LAYERS = ["version", "errors", "files", "catalogue", "network", "sbml", "model"]
LAYERS += ["derivation", "codegen", "results", "solvers", "analysis", "cli"]


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md", "docs/validation.md"])
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    pyplot.close("all")
    assert isinstance(names["result"], sd.Result)


def test_imports_point_only_up_the_layout():
    package = ROOT / "sbml_sdde"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in LAYERS:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path

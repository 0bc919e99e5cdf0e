"""Every public name explains its arguments, result and errors, with an example that runs."""

import doctest
import inspect
import re
import shutil
import warnings
from functools import cached_property
from pathlib import Path

import pytest
from matplotlib import pyplot

import sbml_sdde as sd
from sbml_sdde.adapters import tellurium as plugin
from sbml_sdde.adapters.tellurium import methods

PUBLIC = {name: getattr(sd, name) for name in sd.__all__}
MEMBERS = {
    f"{owner}.{name}": member
    for owner, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for name, member in vars(kind).items()
    if not name.startswith("_")
}
PROPERTIES = {name: one for name, one in MEMBERS.items() if isinstance(one, property | cached_property)}
PUBLIC |= {name: one for name, one in MEMBERS.items() if name not in PROPERTIES}
PUBLIC |= {f"plugin.{name}": getattr(plugin, name) for name in plugin.__all__}
PUBLIC |= {
    f"r.{name}": one
    for name, one in vars(methods).items()
    if inspect.isfunction(one) and one.__module__ == methods.__name__ and not name.startswith("_")
}
CANNOT_FAIL = {"Equations.latex", "Fit.plot", "Posterior.plot", "plugin.uninstall", "r.getDelays"}
AS_IN = {"log_likelihood": sd.fit, "compare": sd.simulate, "r.dssa": methods.sdde, "r.compare": methods.sdde}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent.parent / "docs" / "petab", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {"sd": sd, "install": plugin.install, "uninstall": plugin.uninstall}
    if name.startswith("r."):
        import tellurium

        plugin.install()
        names["r"] = tellurium.loadSBMLModel(sd.example("feedback_loop").sbml)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert example.examples
    try:
        with warnings.catch_warnings():
            assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
    finally:
        pyplot.close("all")
        plugin.uninstall()


@pytest.mark.parametrize("name", [name for name, one in PUBLIC.items() if inspect.isfunction(one)])
def test_arguments_result_and_errors_are_explained(name):
    signature, prose = inspect.signature(PUBLIC[name]), PUBLIC[name].__doc__.split(">>>")[0]
    words = re.findall(r"\w+", prose + (AS_IN[name].__doc__ if name in AS_IN else ""))
    assert set(signature.parameters) - {"self", "runner"} <= set(words)
    assert "Returns" in prose or signature.return_annotation in (None, "None")
    assert "raises" in prose.lower() or name in CANNOT_FAIL


@pytest.mark.parametrize("name", PROPERTIES)
def test_a_property_is_explained_and_in_its_class_example(name):
    owner, attribute = name.split(".")
    assert PROPERTIES[name].__doc__
    assert re.search(rf">>> .*\.{attribute}\b", PUBLIC[owner].__doc__)

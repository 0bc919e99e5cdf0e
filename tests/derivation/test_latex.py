"""The typeset equations: what they say, and that they fit a page."""

import shutil
import subprocess

import pytest
from dwelling import wards

import sbml_sdde as sd
from sbml_sdde.model.catalogue import EXAMPLES


def test_each_propensity_is_defined_once_and_the_equations_use_it():
    model = sd.load(
        "species X = 1; Bmax = 2; kt = 3; tau = 1; make: => X; Bmax * kt; decay: X => ; X / (X + kt)"
    )
    assert sd.derive(model.with_delay("make", "tau", consuming=False)).latex().splitlines()[1:-1] == [
        r"\mathrm{d}X ={}& \bigl(a_{1}(t - \tau) - a_{2}\bigr)\,\mathrm{d}t - \sqrt{a_{2}}\,\mathrm{d}W_{1} "
        r"+ \sqrt{a_{1}(t - \tau)}\,\mathrm{d}W_{2}(t - \tau) \\[2ex]",
        r"a_{1}(t) ={}& \mathrm{Bmax} \cdot \mathrm{kt},\qquad a_{2}(t) = \frac{X(t)}{\mathrm{kt} + X(t)}",
    ]


def test_no_two_symbols_are_written_alike():
    latex = sd.derive(sd.load("species X = 1; a1 = 1; a_1 = 2; a2 = 3; J: => X; a1 + a_1 * a2")).latex()
    assert r"v_{1}(t) ={}& \mathrm{a1} + a_{2} \cdot \mathrm{a\_1}" in latex


def test_a_made_up_id_gives_way_to_the_name():
    latex = sd.derive(
        sd.load('species species_10 = 1; species_10 is "Hog1PP"; species_10 => ; species_10')
    ).latex()
    assert "Hog1PP" in latex
    assert "species" not in latex


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The compartment")
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_examples_and_biomodels_fit_the_page(data, tmp_path):
    paths = [*(data / "biomodels" / "delay").glob("*.xml")]
    paths += [
        data / "biomodels" / "plain" / f"BIOMD{one:010}.xml" for one in (1, 67, 121, 295, 349, 547, 895, 1009)
    ]
    short = [sd.derive(one).latex() for one in (*map(sd.example, EXAMPLES), wards())]
    body = [rf"\[{one}\]" for one in short] + [sd.derive(one).latex(breakable=True) for one in paths]
    source = (
        r"\documentclass{article}\usepackage{amsmath}\begin{document}" + "\n\n".join(body) + r"\end{document}"
    )
    (tmp_path / "all.tex").write_text(source)
    command = ["pdflatex", "-interaction=nonstopmode", "all.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, timeout=60).stdout
    assert b"Overfull" not in log


def test_a_stated_size_weakens_the_noise():
    equations = sd.derive(sd.load("species X = 1; J: => X; 5").with_options(system_size=400))
    assert r"\varepsilon" in equations.latex().splitlines()[1]
    assert r"\Omega_{\mathrm{sys}} = 400" in equations.latex()
    assert "sqrt(400)" in str(equations)


def test_a_stated_size_that_cannot_be_worked_out_does_not_stop_the_equations():
    model = sd.load("species X = 1; J: => X; 5")
    equations, plain = sd.derive(model.with_options(system_size="units")), sd.derive(model)
    assert (str(equations), equations.latex()) == (str(plain), plain.latex())

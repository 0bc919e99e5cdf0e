"""Variation is saved with the draws that COPASI has, and means what it meant."""

import re

import libsbml
import pytest
from checks import assert_moments
from lxml import etree
from scipy import stats

import sbml_sdde as sd

GENE = sd.load("species X = 1; k = 2; make: => X; k")
CASES = [
    (sd.LogNormal(0.5, 0.4), "lognormal(0.5, 0.4)", stats.lognorm(0.4, 0, 1.6487212707001282)),
    (sd.Exponential("k"), "exponential(1 / 2)", stats.expon(0, 2)),
    (sd.Weibull(2.5, 3, shift=1), "1 + 3 * exponential(1) ^ (1 / 2.5)", stats.weibull_min(2.5, 1, 3)),
    (sd.Normal("k", "k / 4"), "normal(2, 0.5, 0, INF)", stats.truncnorm(-4, float("inf"), 2, 0.5)),
]


def drawn(model):
    return sd.simulate(model, times=[1e-3], select="k", method="exact", seed=1, threads=1)["k"][:, 0].values


def draws_in(model):
    """The name of each, with the number of its arguments."""
    symbols = etree.fromstring(model.sbml.encode()).iter("{*}csymbol")
    return {(one.text.strip(), len(one.getparent()) - 1) for one in symbols}


@pytest.mark.parametrize(("distribution", "as_one_draw", "law"), CASES, ids=[one[1] for one in CASES])
@pytest.mark.slow_but_every(2)
def test_a_saved_distribution_has_only_plain_normals_and_gammas_and_keeps_its_law(
    distribution, as_one_draw, law
):
    model = sd.load(GENE.with_variation({"k": distribution}).sbml)
    assert draws_in(model) in ({("normal", 2)}, {("gamma", 2)})
    assert model.value("k") == pytest.approx(law.mean(), rel=1e-12)
    assert drawn(model) == pytest.approx(drawn(GENE.with_variation({"k": f"1 * {as_one_draw}"})), rel=1e-12)
    # Under another name a function is read as other tools read it.
    assert_moments(drawn(sd.load(model.sbml.replace("sdde_", "other_"))), law.mean(), law.std())
    document = libsbml.readSBMLFromString(model.sbml)
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0


def test_a_normal_that_reaches_zero_keeps_its_bounds():
    assert draws_in(GENE.with_variation({"k": sd.Normal(1, 1)})) == {("normal", 4)}


def test_a_formula_of_a_draw_and_an_edited_function_take_the_mean_of_the_draw_itself():
    assert GENE.with_variation({"k": "exp(normal(0, 1))"}).value("k") == 1
    edited = re.sub("<exp ?/>", "<abs/>", GENE.with_variation({"k": sd.LogNormal(3, 1)}).sbml)
    assert sd.load(edited).value("k") == 3


def test_two_symbols_share_the_function_and_draw_apart():
    model = GENE.with_variation({"k": sd.Exponential(2)}).with_variation({"X": sd.Exponential(2)})
    assert (model.sbml.count("<functionDefinition"), len(model._network.draws)) == (1, 2)


def test_a_distribution_keeps_its_mean_when_antimony_imports_the_file(tmp_path):
    model = GENE.with_variation({"k": sd.LogNormal(0.5, 0.4), "X": sd.Weibull(2.5, 3)})
    (tmp_path / "cell.xml").write_text(model.sbml.replace("__main", "cell"))
    (tmp_path / "top.ant").write_text('import "cell.xml"\nmodel top()\n a: cell()\nend\n')
    imported = sd.load(tmp_path / "top.ant")
    assert [imported.value("a_k"), imported.value("a_X")] == pytest.approx(
        [model.value("k"), model.value("X")]
    )

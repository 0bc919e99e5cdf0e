"""What formulas and reactions mean once they are read."""

import contextlib
import math
import re

import libsbml
import numpy as np
import pytest
from builder import build, document, text

import sbml_sdde as sd
from sbml_sdde.model.model import network_of
from sbml_sdde.network.system import System


def rates(model):
    system = System(network_of(model))
    return [system.starting_values(0)(channel.rate) for channel in system.channels]


def changes(model):
    return [{name: amount.value for name, amount in channel.now} for channel in network_of(model).channels]


def test_concentrations_in_a_compartment_of_another_size():
    model = build("R: X => ; cell*3*X*Y", concentrations={"X": 2}, species={"Y": 5}, size=4)
    assert (model.value("X"), model.value("[X]"), model.value("[Y]")) == (8, 2, 1.25)
    assert rates(model) == [4 * 3 * 2 * 5]


def test_local_parameters_keep_their_own_values():
    local = {"R": {"k": 2}, "S": {"k": 3}}
    model = build(
        "R: => X; k", "S: => X; k", "T: => X; k", species={"X": 0}, parameters={"k": 5}, local=local
    )
    assert rates(model) == [2, 3, 5]
    assert rates(model.with_values({"S.k": 7})) == [2, 7, 5]
    assert network_of(model.with_delay("S", "k", consuming=False)).channels[1].delay.name == "S.k"


def test_functions_rules_and_initial_assignments_in_any_order():
    model = build(
        "R: X => ; f(v, X)",
        species={"X": 1},
        parameters={"v": None, "w": None, "k": 1, "y": 100},
        functions={"f": "lambda(x, y, g(y, x) + 1)", "g": "lambda(x, y, x - y)"},
        rules={"v": "2*w", "w": "k + 1"},
        initial={"X": "10*v", "k": "3"},
    )
    assert (model.value("X"), model.value("R")) == (80, 73)


def test_boundary_species_do_not_change_and_repeats_add_up():
    model = build("R: S + T => P + P + 0.5 T; S", species={"S": 5, "T": 1, "P": 0}, boundary=["S"])
    assert changes(model) == [{"P": 2, "T": -0.5}]


def test_a_consuming_reaction_holds_its_catalyst():
    parts = {"species": {"E": 1, "S": 1, "P": 0}}
    (held,) = network_of(build("R: E + S => E + P; S", consuming={"R": 1}, **parts)).channels
    (free,) = network_of(build("R: E + S => E + P; S", delayed={"R": 1}, **parts)).channels
    assert (list(dict(held.now)), list(dict(held.later))) == (["E", "S"], ["E", "P"])
    assert (free.now, list(dict(free.later))) == ((), ["P", "S"])


REVERSIBLE = {
    "species": {"A": 5, "B": 7, "I": 2},
    "parameters": {"kf": 3, "kr": 2, "v": None},
    "functions": {"f": "lambda(a, b, x, y, a*x - b*y)"},
    "rules": {"v": "kf*A - kr*B"},
}


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("kf*A - kr*B", [15, 14]),
        ("-kr*B + kf*A", [15, 14]),
        ("kf*A + -1*kr*B", [15, 14]),
        ("-(kr*B - kf*A)", [15, 14]),
        ("f(kf, kr, A, B)", [15, 14]),
        ("2*v", [30, 28]),
        ("I*(kf*A - kr*B)*cell", [30, 28]),
        ("(kf*A - kr*B)/(1 + A + I)", [15 / 8, 14 / 8]),
        ("kf*A*(1 - B/(A*10))", [15, 2.1]),
        ("kf*A*(9 - B) - kr*B", [30, 14]),
        ("(A - B)*I + (A - B)", [15, 21]),
        ("piecewise(kf*A - kr*B, I > 1, 0)", [15, 14]),
        ("kf*A", [15]),
        ("(kf - kr)*A*(1 - exp(-time - 1000))", [5]),
    ],
)
def test_reversible_laws_become_two_channels(law, expected):
    model = build(f"R: A -> B; {law}", **REVERSIBLE)
    assert rates(model) == pytest.approx(expected)
    assert changes(model) == [{"A": -1, "B": 1}, {"A": 1, "B": -1}][: len(expected)]


@pytest.mark.parametrize("law", ["ln(A/B)", "(A - B)*(I - A)", "A*(1 - I/4)", "(A - B)^3"])
def test_a_law_that_cannot_be_split_warns_and_takes_no_delay(law):
    model = build(f"R: A -> B; {law}", **REVERSIBLE)
    assert rates(model) == [model.value("R")]
    with pytest.warns(sd.AccuracyWarning, match="'R' cannot be split"):
        sd.derive(model)
    with pytest.raises(sd.ModelError, match="'R' is reversible"):
        model.with_delay("R", 1, consuming=True)


def test_only_a_law_that_runs_backwards_makes_a_delay_an_error():
    assert network_of(build("R: A -> B; kf*A", consuming={"R": 1}, **REVERSIBLE)).channels[0].consuming
    with pytest.raises(sd.ModelError, match="'R' is reversible"):
        build("R: A -> B; kf*A - kr*B", consuming={"R": 1}, **REVERSIBLE)


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "beta", "S", "E", "I", "N", "time", "path", "pi", "__import__"]
)
def test_ids_that_mean_something_elsewhere(name, tmp_path):
    as_species = build(f"R: {name} => ; 2*{name}", species={name: 1e6})
    result = sd.simulate(as_species, 0, 1, 2, paths=4, seed=1, system_size=1e12)
    result.save(tmp_path / "run.nc")
    for one in (result, sd.load_result(tmp_path / "run.nc")):
        np.testing.assert_allclose([one.mean[name][1], *one[name][:, 1]], 1e6 * math.exp(-2), rtol=1e-3)
        assert len(one.paths.data_vars) == 1
    as_delay = build("R: => X; 100", species={"X": 0}, parameters={name: 0.25}, delayed={"R": f"2*{name}"})
    assert sd.simulate(as_delay, 0, 1, 2, paths=2, seed=1, system_size=1e12).mean["X"][1] == pytest.approx(50)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("root(3, -8) + sqrt(9)", 1),
        ("log(2, 8) + log10(1000) + ln(exponentiale)", 7),
        ("factorial(5) + ceil(-1.5) + floor(-1.5)", 117),
        ("rem(-7, 2) + 10*quotient(-7, 2)", -31),
        ("min(3, 1, 2) + max(3, 7)", 8),
        ("piecewise(1, false, 2, 1 < 2 < 3, 3)", 2),
        ("xor(true, true, true) + implies(false, false) + (1 != 1)", 2),
        ("sec(0) + arccot(1) + csch(arccsch(2))", 3 + math.pi / 4),
        ("1/0", math.inf),
    ],
)
def test_mathml(formula, value):
    assert build(parameters={"p": None}, rules={"p": formula}).value("p") == pytest.approx(value, rel=1e-15)


def test_e_notation_is_rounded_once():
    assert build(parameters={"p": None}, rules={"p": "4.35e-7"}).value("p") == 4.35e-7


@pytest.mark.parametrize(("level", "version"), [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level_can_be_read_and_edited(level, version):
    sbml = document("R: 2 A => B; k*A", concentrations={"A": 500, "B": 0}, local={"R": {"k": 2}})
    assert sbml.setLevelAndVersion(level, version, False)
    model = sd.load(sbml).with_delay("R", "k/4", consuming=True).with_values({"R.k": 3, "A": 200, "cell": 2})
    assert (rates(model), changes(model)) == ([300], [{"A": -2}])


@pytest.mark.parametrize(
    ("sbml", "message"),
    [
        (text("R: X => ;", species={"X": 1}), "Reaction 'R' has no kinetic law"),
        (
            text("R: X => ; kk*X", species={"X": 1}, parameters={"k": 1}),
            "reaction 'R'.* 'kk'. Did you mean 'k'",
        ),
        (text("R: X => ; f(X)", species={"X": 1}), "unknown function 'f'"),
        (text("R: X => ; f(X)", species={"X": 1}, functions={"f": "lambda(x, f(x))"}), "'f' calls itself"),
        (text("R: X => ; f(X, X)", species={"X": 1}, functions={"f": "lambda(x, x)"}), "'f' 2 arguments"),
        (text("R: X => Z; X", species={"X": 1}), "unknown species 'Z'"),
        (
            text("R: X => ; k*X", species={"X": 1}, parameters={"k": None}),
            "parameter 'k' is used but has no value",
        ),
        (text("R: X => ; X", species={"X": None}), "species 'X' is used but has no value"),
        (text("R: X => ; X", species={"X": 1}, rules={"X": "2"}), "'X' is changed by reaction 'R'.*rule"),
        (
            text("R: X => ; a", species={"X": 1}, parameters={"a": 1, "b": 1}, rules={"a": "b", "b": "a"}),
            "'a', 'b'.*circle",
        ),
        (text("R: X => ; X", species={"X": 1}).replace("initialAmount", "initalAmount"), "initalAmount"),
        (text("R: X => ; X", species={"X": 1}).replace('size="1"', 'size="1,5"'), "Line 5.*size"),
    ],
)
def test_flawed_models_are_refused_by_name(sbml, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.simulate(sbml)


def test_flaws_that_change_no_result_do_not_stop_a_run():
    sbml = text("R: X => ; X", species={"X": 1000}, parameters={"unused": None})
    sbml = sbml.replace('id="X"', 'id="X" substanceUnits="nonsense" sboTerm="none"').replace(
        ' constant="true"', ""
    )
    sbml = sbml.replace("<listOfCompartments>", "<notes>not XHTML</notes><listOfCompartments>")
    assert sd.simulate(sbml, 0, 1, 2, paths=2, seed=1, system_size=1e12).mean["X"][1] == pytest.approx(
        1000 / math.e, 1e-4
    )


@pytest.mark.parametrize(
    ("kind", "scale", "expected"),
    [
        (libsbml.UNIT_KIND_MOLE, -18, 602214.076),
        (libsbml.UNIT_KIND_ITEM, 3, 1000),
        (libsbml.UNIT_KIND_GRAM, 0, None),
    ],
)
def test_system_size_from_units(kind, scale, expected):
    sbml = document("R: X => ; X", species={"X": 1})
    with pytest.raises(sd.ModelError, match="does not declare units"):
        sd.simulate(sbml, system_size="units")
    definition = sbml.getModel().createUnitDefinition()
    definition.setId("mine")
    unit = definition.createUnit()
    unit.initDefaults()
    unit.setKind(kind)
    unit.setScale(scale)
    sbml.getModel().setSubstanceUnits("mine")
    if expected is None:
        with pytest.raises(sd.ModelError, match="'mine' is not a multiple"):
            sd.simulate(sbml, system_size="units")
    else:
        assert sd.simulate(sbml, 0, 1, 2, paths=2, system_size="units").options[
            "system_size"
        ] == pytest.approx(expected)


def test_only_level_2_compartments_get_a_size_of_one():
    sbml = document("R: X => ; X", concentrations={"X": 500})
    sbml.getModel().getCompartment(0).unsetSize()
    with pytest.raises(sd.ModelError, match="compartment 'cell' is used but has no value"):
        sd.simulate(sbml)
    assert sbml.setLevelAndVersion(2, 4, False)
    sbml.getModel().getCompartment(0).unsetSize()
    with pytest.warns(sd.AccuracyWarning, match="'cell' has no size, so 1 is assumed"):
        assert sd.load(sbml).value("X") == 500


@pytest.mark.parametrize(("level", "version"), [(2, 4), (3, 1), (3, 2)])
def test_no_misspelt_element_or_attribute_changes_the_model_silently(level, version):
    sbml = document(
        "R: 2 X => Y; f(k)*X*p",
        species={"X": 1, "Y": 0},
        parameters={"k": 1, "p": 1, "q": 1, "r": 1},
        local={"R": {"k": 2}},
        functions={"f": "lambda(x, 2*x)"},
        initial={"p": "2"},
        rules={"q": "3"},
        rates={"r": "1"},
        events=[{"when": "time > 1", "delay": 1, "set": {"Y": "1"}}],
    )
    assert sbml.setLevelAndVersion(level, version, False)
    clean = libsbml.writeSBMLToString(sbml)
    body = clean.index("<listOf")
    variants = [re.sub(rf"(</?{name})\b", r"\1x", clean) for name in set(re.findall(r"<(\w+)", clean[body:]))]
    variants += [
        clean[: found.end()] + "x" + clean[found.end() :]
        for found in re.finditer(r' \w+(?==")', clean)
        if found.end() > body
    ]
    assert len(variants) > 60
    for variant in variants:
        with contextlib.suppress(sd.ModelError):
            assert sd.load(variant) == sd.load(clean), set(variant.splitlines()) - set(clean.splitlines())


@pytest.mark.parametrize(
    "number",
    ["<cn>0,5</cn>", '<cn type="integer">3.5</cn>', '<cn type="integer" base="2">101</cn>', "<cn>1 2</cn>"],
)
def test_malformed_numbers_are_refused(number):
    with pytest.raises(sd.ModelError, match=r"Line \d+ has the number"):
        sd.load(text("R: => X; k", species={"X": 0}).replace("<ci> k </ci>", number))


def test_level_1_names_that_a_formula_would_take_for_constants():
    sbml = document("R: X => ; k*X", concentrations={"X": 1}, parameters={"k": 2, "pi": 7})
    assert sbml.setLevelAndVersion(1, 2, False)
    assert sd.load(sbml).value("pi") == 7
    with pytest.raises(sd.ModelError, match=r"'pi' at line \d+ would be read as a constant"):
        sd.load(libsbml.writeSBMLToString(sbml).replace("k * X", "pi * X"))


def declaring(package, required="true", version=1, inside="", core=2):
    sbml = document("R: => X; k", species={"X": 0}, parameters={"k": 4})
    sbml.setLevelAndVersion(3, core, False)
    uri = (
        package if ":" in package else f"http://www.sbml.org/sbml/level3/version1/{package}/version{version}"
    )
    declaration = f'\n xmlns:p="{uri}"\n' + (f' p:required="{required}"' if required else "")
    written = libsbml.writeSBMLToString(sbml).replace(" level=", f"{declaration} level=")
    return written.replace("</model>", f"{inside}</model>")


@pytest.mark.parametrize(
    "package",
    ["arrays", "comp", "distrib", "dyn", "fbc", "layout", "multi", "qual", "spatial", "new", "urn:mine"],
)
@pytest.mark.parametrize("core", [1, 2])
def test_a_package_that_is_declared_and_never_used_stops_nothing(package, core):
    for required in ("true", "false", None):
        for version in (1, 2):
            assert sd.load(declaring(package, required, version, core=core)).value("R") == 4
    empty = declaring(package, inside="<p:listOfThings/><annotation><p:thing/></annotation>", core=core)
    model = sd.load(empty.replace("<compartment ", '<compartment p:isType="false" '))
    assert sd.simulate(model, 0, 1, 2, method="dde").mean["X"][1] == pytest.approx(4)


@pytest.mark.parametrize(
    ("sbml", "name"),
    [
        (
            declaring("arrays", "false", inside="<p:listOfDimensions><p:dimension/></p:listOfDimensions>"),
            "arrays",
        ),
        (declaring("arrays").replace("<ci> k </ci>", "<vector><cn>1</cn></vector>"), "arrays"),
        (declaring("multi").replace("<species ", '<species p:speciesType="T" '), "multi"),
        (declaring("spatial").replace("<species ", '<species p:isSpatial="true" '), "spatial"),
        (declaring("new", inside="<p:thing/>"), "new"),
        (declaring("urn:mine", inside="<p:thing/>"), "p"),
        (
            declaring("distrib").replace(
                "<ci> k </ci>",
                '<apply><csymbol definitionURL="http://www.sbml.org/sbml/symbols/distrib/poisson">poisson'
                "</csymbol><cn>1</cn></apply>",
            ),
            "distrib",
        ),
    ],
    ids=["element", "math", "attribute", "flag", "unknown", "private", "draw"],
)
def test_a_package_in_use_is_refused_by_name(sbml, name):
    with pytest.raises(sd.ModelError, match=f"package '{name}'"):
        sd.load(sbml)


def test_an_unknown_package_that_is_not_required_changes_nothing():
    assert sd.load(declaring("new", "false", inside="<p:thing/>")).value("R") == 4


def test_an_unused_package_leaves_other_errors_at_their_line():
    sbml = declaring("arrays").replace('value="4"', 'value="four"')
    line = sbml[: sbml.index("four")].count("\n") + 1
    with pytest.raises(sd.ModelError, match=f"Line {line} is not valid SBML.*value"):
        sd.load(sbml)

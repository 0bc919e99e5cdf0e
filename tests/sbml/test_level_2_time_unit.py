"""An edit that converts a model to Level 3 leaves its unit of time as declared, or undeclared."""

import libsbml
import pytest

import sbml_sdde as sd


def in_level_2(seconds_per_unit):
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    for name in "xy":
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(0)
    if seconds_per_unit:
        definition = model.createUnitDefinition()
        definition.setId("time")
        unit = definition.createUnit()
        unit.setKind(libsbml.UNIT_KIND_SECOND)
        unit.setMultiplier(seconds_per_unit)
    return sd.load(libsbml.writeSBMLToString(document))


@pytest.mark.parametrize(("seconds_per_unit", "two_hours"), [(None, 2), (60, 120), (1, 7200)])
def test_chained_inputs_read_clock_times_alike(seconds_per_unit, two_hours, tmp_path):
    model = in_level_2(seconds_per_unit)
    for name in "xy":
        (table := tmp_path / f"{name}.csv").write_text(f"Time (h),{name}\n0:00,1\n2:00,3\n")
        with pytest.warns(sd.AccuracyWarning, match=f"'2:00' is {two_hours}\\."):
            model = model.with_input(name, table)
    result = sd.simulate(model, 0, two_hours, 3, method="dde", select=["x", "y"]).mean
    assert result["x"].tolist() == result["y"].tolist() == pytest.approx([1, 2, 3])


def test_an_event_declares_no_unit_of_time():
    assert "timeUnits" not in in_level_2(None).with_event("time > 1", {"x": 1}).sbml

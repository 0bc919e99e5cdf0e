"""Warnings and errors carry fields for the package's own decisions, and reach the user as plain text."""

import pickle

import pytest

import sbml_sdde as sd
from sbml_sdde.support.errors import Concern, message_of, withheld_warnings

FEW = "species A = 5; A => ; A"


@pytest.mark.parametrize(
    "copy", [lambda error: pickle.loads(pickle.dumps(error)), lambda error: type(error)(*error.args)]
)
def test_the_fields_of_a_refusal_survive_a_copy(copy):
    with pytest.raises(sd.ModelError) as refusal:
        sd.simulate(sd.load("species A = 0.3; A => ; A"), 0, 1, 2, method="exact")
    message = message_of(copy(refusal.value))
    assert (message, message.concern) == (str(refusal.value), Concern.FRACTIONAL_START)
    assert message.finding == "At system_size=1 the species 'A' starts with 0.3 molecules"
    assert message.facts == {"species": "A", "molecules": 0.3, "system_size": 1}


def test_a_plain_refusal_has_its_first_sentence_as_its_finding():
    message = message_of(sd.ModelError("The delay is -0.5. Change it."))
    assert (message.concern, message.finding) == (None, "The delay is -0.5")


def test_a_result_keeps_plain_text():
    with withheld_warnings():
        result = sd.simulate(sd.load(FEW), 0, 1, 2, paths=16, seed=1)
    assert {type(doubt) for doubt in result.doubts} == {str}

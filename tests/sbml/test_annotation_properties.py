"""Seeded property tests of the annotation."""

import contextlib

import libsbml
import pytest
from builder import build
from hypothesis import given, settings
from hypothesis import strategies as st

import sbml_sdde as sd
from sbml_sdde.model.model import network_of
from sbml_sdde.network.system import System

NAMES = ["A", "lambda", "time", "E", "x_1"]
sides = st.lists(st.sampled_from(NAMES), max_size=3).map(" + ".join)
numbers = st.floats(0, 1e12, allow_subnormal=False)
delays = st.none() | st.tuples(numbers | st.sampled_from(["tau", "2*tau + k"]), st.booleans())


@settings(max_examples=50)
@given(
    st.lists(st.tuples(sides, sides, delays), min_size=1, max_size=4),
    numbers,
    numbers,
    st.sampled_from(["xml", "xml.gz"]),
)
def test_writing_then_reading_gives_the_same_network(tmp_path_factory, reactions, tau, amount, suffix):
    model = build(
        *(f"R{i}: {left} => {right}; k*A" for i, (left, right, _) in enumerate(reactions)),
        concentrations=dict.fromkeys(NAMES, 1),
        parameters={"k": 1, "tau": 1},
    ).with_values({"tau": tau, "lambda": amount})
    for i, (_, _, delay) in enumerate(reactions):
        model = model.with_delay(f"R{i}", delay[0], consuming=delay[1]) if delay else model
    path = tmp_path_factory.mktemp("round_trip") / f"model.{suffix}"
    model.save(path)
    again = sd.load(path)

    assert again == model
    assert again.value("lambda") == amount
    assert libsbml.readSBMLFromString(again.sbml).getNumErrors() == 0
    system = System(network_of(again))
    for channel, (_, _, delay) in zip(system.channels, reactions, strict=True):
        expected = delay and ({"tau": tau, "2*tau + k": 2 * tau + 1}.get(delay[0], delay[0]), delay[1])
        assert (channel.delay and (system.starting_values(0)(channel.delay), channel.consuming)) == expected


LOOP = sd.example("closed_loop").sbml
FIRST, LAST = LOOP.index("<annotation>"), LOOP.index("</annotation>") + len("</annotation>")
edits = st.tuples(
    st.integers(FIRST, LAST - 1), st.integers(0, 3), st.text("adelsxDS:-_=\"'<>/ 12,.é", max_size=2)
)


@pytest.mark.slow
@settings(max_examples=3000)
@given(st.lists(edits, min_size=1, max_size=3))
def test_a_damaged_annotation_never_runs_undelayed(damage):
    sbml = LOOP
    for position, removed, inserted in damage:
        sbml = sbml[:position] + inserted + sbml[position + removed :]
    with contextlib.suppress(sd.ModelError):
        assert network_of(sbml).channels[0].delay is not None


def test_no_single_lost_character_drops_the_delay():
    refused = 0
    for position in range(FIRST, LAST):
        try:
            assert network_of(LOOP[:position] + LOOP[position + 1 :]).channels[0].delay is not None
        except sd.ModelError:
            refused += 1
    assert refused > 80

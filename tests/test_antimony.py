"""Antimony, and delays written as notes."""

import subprocess
import sys
from pathlib import Path

import antimony
import numpy as np
import pytest

import sbml_sdde as sd
from sbml_sdde.model import network_of
from sbml_sdde.network.system import System

SAMPLE = Path(__file__).parent / "samples" / "notes_v1.ant"
PLAIN = "J: A -> B; k*A; A = 2000; B = 0; k = 1; a = 0.5; b = 3"


def noted(line):
    return f'{PLAIN}\nJ notes "{line}"'


def delay_of(model, reaction="J"):
    network = network_of(model)
    (channel,) = (one for one in network.channels if one.reaction == reaction)
    return System(network).starting_values(0)(channel.delay), channel.consuming


def through_antimony(sbml):
    assert antimony.loadSBMLString(sbml) >= 0
    return antimony.getAntimonyString(None)


def test_the_stored_sample_of_notes_opens_and_survives_round_trips():
    model = sd.load(SAMPLE)
    for _ in range(3):
        assert (delay_of(model, "make"), delay_of(model, "mature")) == ((0.25, False), (1.5, True))
        options = sd.simulate(model, 0, 1, 2, paths=2, seed=1).options
        assert (options["history"], options["system_size"]) == ("constant", 10)
        assert "Folding takes a while" in model.sbml
        model = sd.load(through_antimony(model.sbml))


@pytest.mark.parametrize(
    "line",
    [
        "sdde: delay=1.5 consuming=true",
        "Slow. SDDE: consuming = True, delay = a * b * k",
        "sdde: delay=a*b*k*k*k consuming=1 version=1",
        "sdde:delay='(a + 1)*k*1' consuming=true",
    ],
)
def test_ways_to_write_a_note(line):
    assert delay_of(sd.load(noted(line))) == (1.5, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sdde: dealy=1 consuming=true", "unknown attribute 'dealy'.*Did you mean 'delay'"),
        ("sdde: delay=1", "no 'consuming'"),
        ("sdde: delay=1,5 consuming=true", "'J'"),
        ("sdde: delay=1 delay=2 consuming=true", "twice"),
        ("sdde: delay=1 consuming=true version=2", "upgrade"),
        ("sde: delay=1", "seem to give a delay"),
        ("delay=1 consuming=true", "seem to give a delay"),
        ("sdde: delay 1", "seem to give a delay"),
    ],
)
def test_a_faulty_note_is_never_an_undelayed_run(line, message):
    with pytest.raises(sd.ModelError, match=message):
        sd.load(noted(line))


def test_a_new_delay_replaces_the_note_and_a_conflict_is_refused():
    model = sd.load(noted("Slow. sdde: delay=a*b*k consuming=true")).with_delay("J", 2, consuming=False)
    assert delay_of(sd.load(through_antimony(model.sbml))) == (2, False)
    assert "Slow." in model.sbml
    with pytest.raises(sd.ModelError, match="notes and the annotation of reaction 'J' disagree"):
        sd.load(model.sbml.replace("delay=2.0", "delay=3"))


def test_notes_in_submodels_follow_their_own_parameters():
    text = """model stage()
        J: A => B; tau*A; A = 9; B = 0; tau = 1
        J notes "sdde: delay=2*tau consuming=true"
    end
    model top()
        u: stage(); v: stage(); v.tau = 3
    end"""
    model = sd.load(text)
    assert (delay_of(model, "u_J")[0], delay_of(model, "v_J")[0]) == (2, 6)
    antimony.loadAntimonyString(text.replace("v.tau = 3", "slow = 3; v.tau is slow"))
    assert delay_of(sd.load(antimony.getCompSBMLString("top")), "v__J")[0] == 6
    with pytest.raises(sd.ModelError, match="'tau' may mean 'tau' or 'u_tau'"):
        sd.load(text.replace("v.tau = 3", "tau = 3"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_files_and_their_imports(encoding, tmp_path):
    (tmp_path / "part.ant").write_text(f"model part()\n{PLAIN}\nend\n")
    text = '// Größe\r\nimport "part.ant"\r\nmodel top()\r\n p: part()\r\nend\r\n'
    (tmp_path / "top.txt").write_bytes(text.encode(encoding))
    result = sd.simulate(tmp_path / "top.txt", 0, 1, 2, method="dde")
    np.testing.assert_allclose(result.mean["p_A"][1], 2000 / np.e, rtol=1e-7)


def test_mistakes_are_named_and_the_users_own_load_is_left_alone():
    antimony.loadAntimonyString("model mine()\nx = 1\nend")
    with pytest.raises(sd.ModelError, match=r"Antimony.*line 2"):
        sd.load("A = 1\nJ: A => B; k**;;(")
    with pytest.warns(sd.AccuracyWarning, match="'B' has no initial value"):
        assert sd.load("A => B; A; A = 1").value("B") == 0
    assert antimony.getMainModuleName() == "mine"


def test_nothing_else_is_imported():
    script = f"""import sys, sbml_sdde as sd
from sbml_sdde.adapters import tellurium
sd.simulate({PLAIN!r}, 0, 1, 2, paths=2)
print(sorted({{"tellurium", "roadrunner", "stochpy"}} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("change", [("\n", "\r\n"), ("\n", "\r"), ("; ", ";\xa0")])
def test_line_ends_and_spaces_change_nothing(change):
    assert sd.load(SAMPLE.read_text().replace(*change)) == sd.load(SAMPLE)


@pytest.mark.parametrize("prose", ["A < B", "R&D", "<b>open", "</p>", "\\", "é"])
def test_prose_never_costs_a_note_its_delay(prose):
    try:
        assert delay_of(sd.load(noted(f"{prose} sdde: delay=2 consuming=true"))) == (2, True)
    except sd.ModelError as error:
        assert "Antimony drops the notes of 'J'" in str(error)  # noqa: PT017


@pytest.mark.parametrize("owner", ["A", "k", "model"])
def test_a_delay_on_anything_but_a_reaction_is_refused(owner):
    with pytest.raises(sd.ModelError, match="misplaced"):
        sd.load(f'model m()\n{PLAIN}\n{owner} notes "sdde: delay=1 consuming=true"\nend')

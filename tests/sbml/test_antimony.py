"""Antimony, and delays written as notes."""

import subprocess
import sys
from pathlib import Path

import antimony
import numpy as np
import pytest
from builder import build
from test_comp import FOLDERS, PART, packed, whole

import sbml_sdde as sd
from sbml_sdde.model.model import network_of
from sbml_sdde.network.system import System

SAMPLE = Path(__file__).parents[1] / "samples" / "notes_v1.ant"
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
        ("sdde: delay=1 consuming=true version=4", "upgrade"),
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


def part(amount):
    return f"model part()\nJ: A => B; A; A = {amount}; B = 0\nend"


def top(statement, model="part"):
    return f"{statement}\nmodel top()\np: {model}()\nend"


@pytest.mark.parametrize("name", FOLDERS, ids=ascii)
def test_imports_from_a_folder_of_any_name(name, tmp_path):
    (folder := tmp_path / name).mkdir()
    (folder / "pärt.ant").write_text(part(5), encoding="utf-16")
    (folder / "part.xml").write_text(PART)
    (folder / "a.ant").write_text(top('import "pärt.ant"'), encoding="utf-8")
    (folder / "b.ant").write_text(top('import "part.xml"', "test"))
    assert (sd.load(folder / "a.ant").value("p_A"), sd.load(folder / "b.ant").value("p_A")) == (5, 100)


@pytest.mark.parametrize(
    "statement",
    [
        'import "part.ant"',
        'import"part.ant"; // import "absent.ant"',
        '/* import "absent.ant"\n*/ import /* */ \\\n ```part.ant```',
        'import "moved/since/part.ant"',
    ],
)
def test_an_import_comes_from_beside_the_model_before_the_working_folder(statement, tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "part.ant").write_text(part(7))
    (tmp_path / "model" / "top.ant").write_text(top(statement))
    assert sd.load(tmp_path / "model" / "top.ant").value("p_A") == 7
    (tmp_path / "model" / "part.ant").write_text(part(5))
    assert sd.load(tmp_path / "model" / "top.ant").value("p_A") == 5


@pytest.mark.parametrize("name", ["top.ant", "top.txt"])
def test_imports_come_from_inside_an_archive(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "part.ant").write_text(part(7))
    members = {name: top('import "lib/all.ant"'), "lib/all.ant": 'import "part.ant"', "lib/part.ant": part(5)}
    assert sd.load(packed(tmp_path / "a.zip", members)).value("p_A") == 5
    for link in ("part.ant", "../part.ant", (tmp_path / "part.ant").as_posix()):
        with pytest.raises(sd.ModelError, match="not in the archive"):
            sd.load(packed(tmp_path / "a.zip", {name: top(f'import "{link}"')}))


@pytest.mark.parametrize(("file", "reaction"), [("part.xml", "p_R"), ("whole.xml", "p_sub_R")])
def test_imported_sbml_keeps_its_delays(file, reaction, tmp_path):
    members = {"part.xml": PART, "whole.xml": whole().replace('"tau"', '"other"')}
    if file == "part.xml":
        del members["whole.xml"]
    members["top.ant"] = top(f'import "{file}"\nimport "{file}"', "test")
    assert delay_of(sd.load(packed(tmp_path / "a.zip", members)), reaction) == (1, True)


LOCAL = build("R: A => ; A", species={"A": 1}, local={"R": {"tau": 1}}, consuming={"R": "tau"}).sbml


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('import "top.ant"', "imports itself"),
        ('import "absent.ant"', "'absent.ant' is missing"),
        ('import "https://example.invalid/a.ant"', "never fetched"),
        ("x = 1\n\ny = *", "file 'part', line 3"),
        (part(1), "model string, line 6"),
        ("<html></html>", "'part'.*HTML"),
        (LOCAL, "'part'.*local parameter 'tau'"),
        (PART.replace("<annotation>", "<annotation><BioscrapeAnnotation/>"), "'part'.*bioscrape"),
    ],
    ids=lambda text: text[:20],
)
def test_flawed_imports(content, message, tmp_path):
    (tmp_path / "part").write_text(content)
    (tmp_path / "top.ant").write_text(top('\nimport "part"') + "\nz = *")
    with pytest.raises(sd.ModelError, match=message):
        sd.load(tmp_path / "top.ant")


def test_a_time_conversion_never_skips_a_delay():
    body = noted("sdde: delay=2 consuming=true")
    text = f"model part()\n{body}\nend\nmodel top()\nc = 60\np: part(), timeconv=c\nend"
    with pytest.raises(sd.ModelError, match=r"timeconv of submodel 'p'.*'p_J'"):
        sd.load(text)
    assert antimony.loadAntimonyString(text) >= 0
    assert delay_of(sd.load(antimony.getCompSBMLString("top")), "p__J") == (120, True)


def test_an_open_comment_in_an_import_cannot_uncover_another_import(tmp_path):
    (tmp_path / "outside.ant").write_text(part(7))
    main = top(f'import "open.ant"\n// */ import "{(tmp_path / "outside.ant").as_posix()}"')
    with pytest.raises(sd.ModelError, match="ends inside a comment"):
        sd.load(packed(tmp_path / "a.zip", {"top.ant": main, "open.ant": "/* never closed"}))
